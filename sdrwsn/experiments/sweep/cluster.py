"""Counting batches on a Dask cluster, which gives a lost worker's batches to another."""

import asyncio
import pickle
import queue
import time
import warnings
from typing import Any

import msgspec

from sdrwsn._errors import InputError, InputWarning, RunError
from sdrwsn._json import encode_json
from sdrwsn._processes import Failure, attempt
from sdrwsn._version import __version__
from sdrwsn.experiments.sweep.batch import BatchId, Counts, Orders
from sdrwsn.experiments.sweep.workers import carry_out

# Dask's own 30 s is long to wait for word of a mistyped address.
_CONNECT_SECONDS = 10.0
# Workers come and go, but counting them is a round trip to the scheduler.
_CENSUS_SECONDS = 2.0
# One running and one waiting, so that no thread idles while its answer travels.
_BATCHES_PER_THREAD = 2


class Cluster:
    def __init__(self, address: str) -> None:
        self._address, self._client = address, _connect(address)
        self._running: dict[Any, BatchId] = {}
        self._ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._threads: int | None = None
        self._next_census = 0.0

    def have_room(self) -> bool:
        if time.monotonic() >= self._next_census:
            self._count_threads()
        # Some work is always queued, which is what makes an adaptive cluster grow.
        return len(self._running) < _BATCHES_PER_THREAD * (self._threads or 1)

    def submit(self, batch: BatchId, orders: Orders) -> None:
        pickled_orders = pickle.dumps(orders)
        try:
            future = self._client.submit(answer, __version__, pickled_orders, pure=False)
        except Exception as error:
            raise self._lost(error) from error
        self._running[future] = batch
        future.add_done_callback(self._ended.put)

    def collect(self) -> list[tuple[BatchId, Counts | Failure]]:
        try:
            future = self._ended.get(timeout=0.5)
        except queue.Empty:
            return []
        try:
            # The worker that holds the answer may have been lost since; Dask then counts it again.
            answer_json = future.result(timeout=_CENSUS_SECONDS)
        except asyncio.TimeoutError:  # Dask's; not the built-in one before Python 3.11.
            self._ended.put(future)
            return []
        except Exception as error:
            raise self._lost(error) from error
        return [(self._running.pop(future), read_answer(answer_json))]

    def close(self) -> None:
        self._client.close()

    def _count_threads(self) -> None:
        try:
            threads = sum(self._client.nthreads().values())
        except Exception as error:
            raise self._lost(error) from error
        if threads == 0 and self._threads != 0:
            message = f"the cluster at {self._address} has no workers; waiting for one"
            warnings.warn(message, InputWarning, stacklevel=2)
        self._threads, self._next_census = threads, time.monotonic() + _CENSUS_SECONDS

    def _lost(self, error: Exception) -> RunError:
        return RunError(
            f"the cluster at {self._address} failed ({type(error).__name__}: {error}); check that "
            "it is running, with this release of sdrwsn on its scheduler and workers"
        )


def answer(release: str, pickled_orders: bytes) -> bytes:
    """A worker's task. It answers in JSON, which cannot run code on the machine that asked."""

    def count() -> Counts:
        if release != __version__:  # First, since another release's pickle may not load.
            raise RunError(f"a worker has sdrwsn {__version__}; install {release} on it")
        return carry_out(pickle.loads(pickled_orders))

    outcome = attempt(count)
    if isinstance(outcome, Counts):
        return encode_json(outcome)
    return encode_json((isinstance(outcome, InputError), str(outcome)))


def read_answer(answer_json: bytes) -> Counts | Failure:
    outcome = msgspec.json.decode(answer_json, type=Counts | tuple[bool, str])
    if isinstance(outcome, Counts):
        return outcome
    bad_input, message = outcome
    return InputError(message) if bad_input else RunError(message)


def _connect(address: str) -> Any:
    try:
        from distributed import Client, Security
        from distributed.comm import resolve_address
    except ImportError:
        raise InputError("--scheduler needs Dask: pip install distributed") from None
    try:
        # A client given an address that it cannot use hangs, and then fails to close.
        encrypted = resolve_address(address).startswith(("tls://", "wss://"))
        if encrypted and Security().get_connection_args("client")["ssl_context"] is None:
            raise ValueError("Dask's configuration has no certificates in distributed.comm.tls")
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, OverflowError, RuntimeError) as error:
        raise InputError(
            f"no Dask scheduler answers at {address} ({error}); "
            "give the address that `dask scheduler` prints"
        ) from None
