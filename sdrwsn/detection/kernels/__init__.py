"""The compiled receiver. Signals have a row for each branch or source, and time along it."""
