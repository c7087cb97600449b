"""The set-membership Kalman filter. Start at `recursion`; `kernels` does the same, compiled."""
