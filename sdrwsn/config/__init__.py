"""Flowgraph files: their keys, limits and loading."""
