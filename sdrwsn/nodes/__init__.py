"""Sources, relays and the destination, as chains of blocks on a radio."""
