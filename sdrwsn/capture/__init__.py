"""Captures: their format, recording them, and checking a replay against them."""
