"""Streaming blocks that wrap the mathematics."""
