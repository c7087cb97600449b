"""The receiver for frames whose channel has several taps. Start at `receive`."""
