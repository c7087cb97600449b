"""Whole jobs: from a flowgraph to running nodes and a result."""
