"""What a receiver delivered, counted against what was sent."""
