"""The sections of speed.py, and the peers that they run."""
