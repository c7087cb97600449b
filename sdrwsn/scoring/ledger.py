"""The running account of one source's frames, which can be carried over a restart."""

import threading
from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

from typing_extensions import Self

_LOST_RUNS_KEPT = 4096  # Bounds the memory of a run in which nobody asks for a statement.


class Account(NamedTuple):
    """Which frames a file holds, for a restarted receiver to carry on from."""

    missing: list[tuple[int, int]]
    next_sequence: int
    complete: bool


class Ledger:
    """Every frame from the first one due is delivered or lost. Safe between threads.

    Lost frames are kept as runs, each a first and a last sequence number. The metrics take them
    away with each `statement`. A file's ledger keeps them all, and gives them as an `account`.
    """

    def __init__(self) -> None:
        self._first_sequence: int | None = None
        self._earlier_frames_ok = self._frames_lost = self._num_due = 0
        self._lost: deque[tuple[int, int]] = deque(maxlen=_LOST_RUNS_KEPT)
        self._lock = threading.Lock()
        self.frames_ok = 0
        """Delivered since this program started."""
        self.next_sequence = 0
        """The number after the last one delivered."""
        self.span = 0
        """Frames from the first that this program delivered to the last."""
        self.complete = False
        """Whether the last one delivered was marked as the source's last."""

    @classmethod
    def for_file(cls, earlier: Account | None) -> Self:
        ledger = cls()
        missing, ledger.next_sequence, ledger.complete = earlier or Account([], 0, False)
        ledger._lost = deque(missing)
        return ledger

    def open_at(self, sequence: int) -> None:
        """Frames sent before the receiver first listened are not its to lose."""
        if self._first_sequence is None:
            self._first_sequence = sequence

    def resume(self, statement: Mapping[str, Any]) -> None:
        first, delivered = statement["first_sequence"], statement["frames_ok"]
        self._first_sequence, self._earlier_frames_ok = first, delivered
        self._frames_lost = statement["frames_lost"]
        self.next_sequence = statement["next_sequence"]

    def has_passed(self, sequence: int) -> bool:
        """Whether that frame has already been delivered or given up."""
        return sequence < self.next_sequence

    def deliver(self, sequence: int, last: bool) -> None:
        with self._lock:
            self._first_sequence = min(self._first_sequence or 0, sequence)
            if sequence > (first_lost := max(self.next_sequence, self._first_sequence)):
                self._lost.append((first_lost, sequence - 1))
            self.span += max(sequence + 1 - self.next_sequence, 1) if self.span else 1
            self.next_sequence, self.complete = sequence + 1, last
            self.frames_ok += 1

    def close_at(self, num_sent: int) -> None:
        """Nothing more will come, and frames below `num_sent` were sent."""
        self._num_due = num_sent

    def statement(self, num_due: int) -> dict[str, Any]:
        """The counts once no frame below `num_due` can still come. Each lost run is given once."""
        with self._lock:
            first, delivered = self._first_sequence or 0, self._earlier_frames_ok + self.frames_ok
            num_due = max(num_due, self._num_due, self.next_sequence)
            self._frames_lost = max(self._frames_lost, num_due - first - delivered)
            return {
                "first_sequence": first,
                "next_sequence": self.next_sequence,
                "frames_ok": delivered,
                "frames_lost": self._frames_lost,
                "newly_lost": [self._lost.popleft() for _ in range(len(self._lost))],
            }

    def account(self) -> Account:
        with self._lock:
            return Account(list(self._lost), self.next_sequence, self.complete)

    def missing(self, frames_sent: int | None) -> list[tuple[int, int | None]]:
        """The lost runs, and a lost end. Without `frames_sent`, its last number is None."""
        runs, next_sequence, complete = self.account()
        if complete or (frames_sent is not None and next_sequence >= frames_sent):
            return [*runs]
        return [*runs, (next_sequence, None if frames_sent is None else frames_sent - 1)]
