"""Running a network: whole, part by part, or from a capture."""
