"""Running one trial on many packets, in processes that end when their parent does."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from functools import cache, partial
from typing import Self, TypeAlias

import numpy as np
from threadpoolctl import ThreadpoolController

from sdrwsn._errors import RunError
from sdrwsn._types import Array

Trial: TypeAlias = Callable[[str], Array]
"""Measures one packet, which it draws from the label that it is given and from nothing else."""

_MIN_PACKETS = 4
_BATCHES_PER_WORKER = 32
_MAX_BATCH = 16  # Ctrl-C waits for the batches already handed out.


class Workers:
    """Gives the same numbers for any `count`. `share` scales every experiment's packet count."""

    def __init__(self, seed: int, share: float = 1.0, count: int = 1) -> None:
        self._seed, self._share, self._count = seed, share, count
        self._pool: ProcessPoolExecutor | None = None

    def __enter__(self) -> Self:
        if self._count > 1:
            context = multiprocessing.get_context("spawn")
            self._pool = ProcessPoolExecutor(self._count, context, initializer=_start_worker)
        return self

    def __exit__(self, *_: object) -> None:
        if self._pool:
            self._pool.shutdown(cancel_futures=True)

    def labels(self, num_packets: int) -> list[str]:
        count = max(_MIN_PACKETS, round(num_packets * self._share))
        return [f"paper/{self._seed}/{index}" for index in range(count)]

    def gather(self, trial: Trial, num_packets: int) -> Array:
        """The trial's results, stacked along a new first axis."""
        labels = self.labels(num_packets)
        if self._pool is None:
            return _run_batch(trial, labels)
        size = min(1 + len(labels) // (_BATCHES_PER_WORKER * self._count), _MAX_BATCH)
        batches = [labels[at : at + size] for at in range(0, len(labels), size)]
        try:
            # Workers start here and inherit the mask, so Ctrl-C reaches the parent alone.
            mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
            try:
                answers = self._pool.map(partial(_run_batch, trial), batches)
            finally:
                signal.pthread_sigmask(signal.SIG_SETMASK, mask)
            return np.concatenate(list(answers))
        except BrokenProcessPool:
            raise RunError(
                "a worker process was ended from outside; if memory is short, lower --workers"
            ) from None


def _run_batch(trial: Trial, labels: Sequence[str]) -> Array:
    with _thread_pools().limit(limits=1):  # The matrices are tiny; BLAS threads only fight.
        return np.array([trial(label) for label in labels])


@cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _start_worker() -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()


def _end_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)
