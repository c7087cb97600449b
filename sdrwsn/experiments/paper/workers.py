"""Running one trial on many packets."""

from collections import deque
from collections.abc import Callable, Sequence
from functools import cache
from typing import TypeAlias

import numpy as np
from threadpoolctl import ThreadpoolController
from typing_extensions import Self

from sdrwsn._errors import RunError
from sdrwsn._processes import ChildEnded, Pool
from sdrwsn._types import Array

Trial: TypeAlias = Callable[[str], Array]
"""Measures one packet, which it draws from the label that it is given and from nothing else."""

# However small the share, a standard error needs a few packets.
_MIN_PACKETS = 4
# Workers idle while the last batch of a trial ends, so a batch is a small part of their work.
_BATCHES_PER_WORKER = 32


class Workers:
    """Gives the same numbers for any `count`. `share` scales every experiment's packet count."""

    def __init__(self, seed: int, share: float = 1.0, count: int = 1) -> None:
        self._seed, self._share, self._count = seed, share, count
        self._pool: Pool[int, Array] = Pool(_run_batch, count)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._pool.close()

    def labels(self, num_packets: int) -> list[str]:
        count = max(_MIN_PACKETS, round(num_packets * self._share))
        return [f"paper/{self._seed}/{index}" for index in range(count)]

    def gather(self, trial: Trial, num_packets: int) -> Array:
        """The trial's results, stacked along a new first axis."""
        labels = self.labels(num_packets)
        if self._count == 1:
            return _run_batch(trial, labels)
        size = 1 + len(labels) // (_BATCHES_PER_WORKER * self._count)
        starts = range(0, len(labels), size)
        waiting, results = deque(starts), dict[int, Array]()
        try:
            while len(results) < len(starts):
                while waiting and self._pool.have_room():
                    start = waiting.popleft()
                    self._pool.submit(start, trial, labels[start : start + size])
                for start, answer in self._pool.collect():
                    if isinstance(answer, Exception):
                        raise answer
                    results[start] = answer
        except ChildEnded:
            raise RunError(
                "a worker process was ended from outside; if memory is short, lower --workers"
            ) from None
        return np.concatenate([results[start] for start in starts])


def _run_batch(trial: Trial, labels: Sequence[str]) -> Array:
    with _thread_pools().limit(limits=1):  # The matrices are tiny; BLAS threads only fight.
        return np.array([trial(label) for label in labels])


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()
