"""The running account of one source's frames, which can be carried over a restart."""

import threading
from collections import deque
from collections.abc import Mapping
from typing import Any

_LOST_RUNS_KEPT = 4096


class Ledger:
    """Every frame from `first_sequence` on is delivered or lost. Safe between threads."""

    def __init__(self) -> None:
        self._first_sequence: int | None = None
        self._frames_ok = self._accounted_until = 0
        self._newly_lost: deque[tuple[int, int]] = deque(maxlen=_LOST_RUNS_KEPT)
        self._lock = threading.Lock()
        self.next_sequence = 0
        """The number after the last one delivered."""

    def open_at(self, sequence: int) -> None:
        """Frames sent before the receiver first listened are not its to lose."""
        if self._first_sequence is None:
            self._first_sequence = sequence

    def resume(self, statement: Mapping[str, Any]) -> None:
        self._first_sequence, self._frames_ok = statement["first_sequence"], statement["frames_ok"]
        self._accounted_until = sum(
            statement[key] for key in ("first_sequence", "frames_ok", "frames_lost")
        )
        self.next_sequence = statement["next_sequence"]

    def deliver(self, sequence: int) -> None:
        with self._lock:
            self._first_sequence = min(self._first_sequence or 0, sequence)
            if sequence > (first_lost := max(self.next_sequence, self._first_sequence)):
                self._newly_lost.append((first_lost, sequence - 1))
            self.next_sequence = sequence + 1
            self._frames_ok += 1

    def statement(self, num_due: int) -> dict[str, Any]:
        """The account once frames below `num_due` should have come. Each lost run is given once."""
        with self._lock:
            first, delivered = self._first_sequence or 0, self._frames_ok
            self._accounted_until = max(
                self._accounted_until, self.next_sequence, num_due, first + delivered
            )
            return {
                "first_sequence": first,
                "next_sequence": self.next_sequence,
                "frames_ok": delivered,
                "frames_lost": self._accounted_until - first - delivered,
                "newly_lost": [self._newly_lost.popleft() for _ in range(len(self._newly_lost))],
            }
