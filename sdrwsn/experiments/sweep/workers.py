"""Who counts a sweep's batches: this process, a `Pool` of its children, or a `Cluster`."""

import copy
from typing import Protocol

from sdrwsn._processes import Failure, attempt
from sdrwsn.experiments.sweep.batch import BatchId, Counts, Orders


class Workers(Protocol):
    def have_room(self) -> bool: ...

    def submit(self, batch: BatchId, orders: Orders, /) -> None: ...

    def collect(self) -> list[tuple[BatchId, Counts | Failure]]:
        """Wait a while, and give any batches that have ended."""

    def close(self) -> None:
        """Abandon whatever is unfinished."""


class ThisProcess:
    def __init__(self) -> None:
        self._waiting: dict[BatchId, Orders] = {}

    def have_room(self) -> bool:
        return not self._waiting

    def submit(self, batch: BatchId, orders: Orders) -> None:
        self._waiting[batch] = orders

    def collect(self) -> list[tuple[BatchId, Counts | Failure]]:
        batch, orders = self._waiting.popitem()
        # A copy, as any other worker gets, so that no batch leaves state for the next.
        return [(batch, attempt(lambda: carry_out(copy.deepcopy(orders))))]

    def close(self) -> None:
        self._waiting.clear()


def carry_out(orders: Orders) -> Counts:
    from sdrwsn.experiments.sweep import levels  # Only workers need the compiler.

    count = levels.count_symbols if orders.level == "symbol" else levels.count_waveform
    return count(orders.flowgraph, orders.frames, orders.seed)
