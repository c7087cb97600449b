"""Compiled loops for frames of several taps. Each file has the name of its plain twin."""
