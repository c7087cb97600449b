"""Counting messages that left their senders and never reached a hub, from sequence numbers."""


class Tally:
    """A sender numbers what it has queued, and keeps counting when it reconnects.

    An `instance` is whatever tells one start of a sender from another; some senders give None.
    """

    def __init__(self) -> None:
        self._next: dict[str, int] = {}
        self._instances: dict[str, object] = {}

    def is_overtaken(self, name: str, instance: object, sequence: int) -> bool:
        """Whether a message was left on an old connection, and has been counted as lost."""
        same = instance is not None and instance == self._instances.get(name)
        return same and sequence < self._next[name]

    def overhear(self, name: str, sequence: int) -> None:
        """A message from before its sender has joined is dropped, so the count starts there."""
        self._next.setdefault(name, sequence)

    def join(self, name: str, instance: object, sequence: int) -> None:
        if name not in self._next or self._instances.get(name, instance) != instance:
            self._next[name] = sequence
        self._instances[name] = instance

    def arrive(self, name: str, sequence: int) -> int:
        """How many are missing just before this message. A lower number is a new start."""
        missing = max(0, sequence - self._next[name])
        self._next[name] = sequence + 1
        return missing
