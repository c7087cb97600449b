"""Error rates over a grid of flowgraph keys. See docs/sweeps.md."""
