"""Constellations, pulses and frames, on plain arrays."""
