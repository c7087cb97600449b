"""The fast path's kernels. Each module names the plain NumPy that it must agree with."""
