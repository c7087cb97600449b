"""Counting batches on this machine.

The children are plain interpreters, not `multiprocessing`'s: they do not import the user's script
again, and they end when their parent does, however that ends.
"""

import os
import queue
import selectors
import subprocess
import sys
import threading
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path

import msgspec

from sdrwsn._errors import RunError
from sdrwsn.experiments.sweep.batch import BatchId, Counts, Orders, answer, carry_out, read_answer


class Workers(ABC):
    @abstractmethod
    def have_room(self) -> bool: ...

    @abstractmethod
    def submit(self, batch: BatchId, orders: Orders) -> None: ...

    @abstractmethod
    def collect(self) -> list[tuple[BatchId, Counts | str]]:
        """Wait a while, and give any batches that have ended. A string says why one failed."""

    @abstractmethod
    def close(self) -> None:
        """Abandon whatever is unfinished."""


class ThisProcess(Workers):
    def __init__(self) -> None:
        self._waiting: dict[BatchId, Orders] = {}

    def have_room(self) -> bool:
        return not self._waiting

    def submit(self, batch: BatchId, orders: Orders) -> None:
        self._waiting[batch] = orders

    def collect(self) -> list[tuple[BatchId, Counts | str]]:
        batch, orders = self._waiting.popitem()
        try:
            return [(batch, carry_out(orders))]
        except Exception as error:
            if os.environ.get("SDRWSN_TRACEBACK"):
                raise
            return [(batch, f"{type(error).__name__}: {error}")]

    def close(self) -> None:
        self._waiting.clear()


class ChildProcesses(Workers):
    """Up to `limit` children, each started when there is work for it."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._children: list[subprocess.Popen[bytes]] = []
        self._idle: list[subprocess.Popen[bytes]] = []
        self._busy = selectors.DefaultSelector()

    def have_room(self) -> bool:
        return bool(self._idle) or len(self._children) < self._limit

    def submit(self, batch: BatchId, orders: Orders) -> None:
        child = self._idle.pop() if self._idle else self._start_child()
        assert child.stdin
        assert child.stdout
        self._busy.register(child.stdout, selectors.EVENT_READ, (child, batch))
        with suppress(BrokenPipeError):  # `collect` reports its death.
            child.stdin.write(msgspec.json.encode(orders) + b"\n")
            child.stdin.flush()

    def collect(self) -> list[tuple[BatchId, Counts | str]]:
        ended = []
        for key, _ in self._busy.select(timeout=0.5):
            child, batch = key.data
            self._busy.unregister(child.stdout)
            line = child.stdout.readline()
            if not line.endswith(b"\n"):
                raise RunError(
                    f"a worker ended with status {child.wait()}; if memory ran out, lower --workers"
                )
            self._idle.append(child)
            ended.append((batch, read_answer(line)))
        return ended

    def close(self) -> None:
        self._busy.close()
        for child in self._children:
            with suppress(BrokenPipeError), child:
                child.kill()

    def _start_child(self) -> subprocess.Popen[bytes]:
        root = str(Path(__file__).parents[3])
        program = f"import sys; sys.path.append({root!r}); from {__name__} import serve; serve()"
        child = subprocess.Popen(
            [sys.executable, "-P", "-c", program],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env=os.environ | {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"},
            start_new_session=True,  # Ctrl-C is for the parent.
        )
        self._children.append(child)
        return child


def serve() -> None:
    """A child's life: one line of answer for each line of orders."""
    answers = os.fdopen(os.dup(sys.stdout.fileno()), "wb")
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())  # A stray print must not pass for an answer.
    orders: queue.SimpleQueue[bytes] = queue.SimpleQueue()

    def listen() -> None:
        for line in sys.stdin.buffer:
            orders.put(line)
        os._exit(0)  # The parent has gone, perhaps in the middle of a long batch.

    threading.Thread(target=listen, daemon=True).start()
    with suppress(BrokenPipeError):
        while True:
            answers.write(answer(orders.get()) + b"\n")
            answers.flush()
    os._exit(0)
