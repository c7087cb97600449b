"""Synchronisation on arrays: finding words and slots, carriers, and clocks."""
