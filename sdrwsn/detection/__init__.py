"""Joint detection of the sources from all slots and antennas."""
