"""The multi-node channel emulator."""
