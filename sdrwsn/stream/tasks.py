"""Threads that end together: on the first failure, or on Ctrl-C."""

import os
import queue
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from typing import NoReturn, TypeVar

from sdrwsn._errors import InputError, RunError
from sdrwsn._heap import keep_freed_memory
from sdrwsn._pulse import pulse

T = TypeVar("T")

POLL_SECONDS = 0.05
"""The longest that any wait goes on without calling `check_stop`."""
GRACE_SECONDS = 1.5
"""How long tasks that are told to stop get to do so."""

_stop: ContextVar[threading.Event | None] = ContextVar("stop", default=None)


class Stopped(BaseException):
    """Unwinds a task that was told to stop. Not an Exception, so that no block swallows it."""


class PartFailed(RunError):
    """Its message names what failed."""


def check_stop() -> None:
    """Raise `Stopped` if the calling thread's task has been told to stop.

    Every loop and wait of a task comes here, so a task that no longer does is stuck.
    """
    if (event := _stop.get()) is not None:
        if event.is_set():
            raise Stopped
        pulse()


def stop_on(event: threading.Event) -> None:
    """Make the calling thread a task that `event` tells to stop."""
    _stop.set(event)


class Turns:
    """Lets tasks run one at a time, each until it next waits on a socket.

    NumPy drops the interpreter lock in every small call, and a dozen threads fighting over it take
    twice as long as the same work done in turn. Only for tasks that block on nothing but sockets.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holder: int | None = None

    def run(self, task: Callable[[], T]) -> T:
        _turns.set(self)
        self._take()
        try:
            return task()
        finally:
            self._give()

    def _take(self) -> None:
        while not self._lock.acquire(timeout=POLL_SECONDS):
            check_stop()
        self._holder = threading.get_ident()

    def _give(self) -> None:
        if self._holder == threading.get_ident():
            self._holder = None
            self._lock.release()


_turns: ContextVar[Turns | None] = ContextVar("turns", default=None)


@contextmanager
def waiting() -> Iterator[None]:
    """Around a wait: lets any tasks that take turns with this one run meanwhile."""
    turns = _turns.get()
    if turns:
        turns._give()
    yield
    if turns:
        turns._take()


def interrupt_once() -> None:
    """For a main thread: Ctrl-C and the like raise KeyboardInterrupt, the first time only.

    Shutting down closes radios and recordings, and must not be cut short. Signals that are being
    ignored, as under nohup, stay so.
    """
    raised = False

    def interrupt(*_: object) -> None:
        nonlocal raised
        if not raised:
            raised = True
            raise KeyboardInterrupt

    def repeat_if_lost(lost: "sys.UnraisableHookArgs") -> None:
        # Python drops what is raised in a finaliser or in a callback from C.
        nonlocal raised
        if lost.exc_type is KeyboardInterrupt:
            threading.Timer(POLL_SECONDS, os.kill, [os.getpid(), signal.SIGTERM]).start()
            raised = False
        else:
            sys.__unraisablehook__(lost)

    sys.unraisablehook = repeat_if_lost
    for ending in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT):
        if signal.getsignal(ending) != signal.SIG_IGN:
            signal.signal(ending, interrupt)


def sleep(seconds: float) -> None:
    """As time.sleep, but a task can be stopped in it."""
    deadline = time.monotonic() + seconds
    with waiting():
        while (left := deadline - time.monotonic()) > 0:
            check_stop()
            time.sleep(min(left, POLL_SECONDS))


def run_tasks(
    tasks: Mapping[str, Callable[[], T]], grace_seconds: float = GRACE_SECONDS
) -> dict[str, T]:
    """Run each task on a thread of its own, and return their results by name."""
    keep_freed_memory()
    stop = threading.Event()
    finished: queue.SimpleQueue[tuple[str, BaseException | None]] = queue.SimpleQueue()
    results: dict[str, T] = {}

    def work(name: str) -> None:
        stop_on(stop)
        try:
            results[name] = tasks[name]()
        except BaseException as error:
            finished.put((name, error))
        else:
            finished.put((name, None))

    # Daemons, since a thread inside the compiler or a user's block cannot be interrupted.
    threads = [threading.Thread(target=work, args=(n,), name=n, daemon=True) for n in tasks]
    try:
        for thread in threads:
            thread.start()
        for _ in threads:
            name, error = _next_finished(finished)
            if error is not None:
                raise_as_failure_of(name, error)
    finally:
        stop.set()
        deadline = time.monotonic() + grace_seconds
        for thread in threads:
            while thread.is_alive() and time.monotonic() < deadline:
                with suppress(KeyboardInterrupt):  # A second one must not leave a radio open.
                    thread.join(POLL_SECONDS)
    return {name: results[name] for name in tasks}


def raise_as_failure_of(name: str, error: BaseException) -> NoReturn:
    """Bad input is raised as it is, and so is a failure that already names its part."""
    if isinstance(error, InputError | PartFailed):
        raise error
    cause = error if isinstance(error, RunError) else f"{type(error).__name__}: {error}"
    raise PartFailed(f"{name}: {cause}") from error


def _next_finished(finished: "queue.SimpleQueue[T]") -> T:
    # A signal delivered to another thread does not wake an untimed wait.
    while True:
        check_stop()
        try:
            return finished.get(timeout=POLL_SECONDS)
        except queue.Empty:
            continue
