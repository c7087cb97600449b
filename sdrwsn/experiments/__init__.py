"""Whole jobs: sweeps, and the experiments of the paper."""
