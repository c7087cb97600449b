"""Child processes that run calls, and a pool of them.

The children are plain interpreters, not `multiprocessing`'s: they do not import the user's script
again, and they end when their parent does, however that ends. Calls and answers are pickled, over a
pipe that only the two processes hold.
"""

import os
import pickle
import queue
import signal
import subprocess
import sys
import threading
import traceback
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from importlib import import_module
from multiprocessing.connection import Connection, Pipe, wait
from pathlib import Path
from typing import Any, Generic, TypeAlias, TypeVar

from sdrwsn._errors import InputError, RunError
from sdrwsn._imports import importing

K = TypeVar("K")
T = TypeVar("T")
Failure: TypeAlias = InputError | RunError

# Starts a `-c` program by taking the current folder off its path. Python 3.10 has no -P for that.
SAFE_PATH = "import sys; sys.path[:] = filter(None, sys.path); "
# As `python -P -m`, for the module that the first argument names.
RUN_MODULE = (
    f"{SAFE_PATH}import runpy; "
    "runpy.run_module(sys.argv.pop(1), run_name='__main__', alter_sys=True)"
)
# Loads this copy of the package, even where the child's own path would find another.
_LOAD_PACKAGE = (
    SAFE_PATH + "from importlib import machinery, util; "
    "spec = machinery.PathFinder.find_spec('sdrwsn', [{root!r}]); "
    "sys.modules['sdrwsn'] = package = util.module_from_spec(spec); "
    "spec.loader.exec_module(package); "
)
# The matrices are tiny, and BLAS threads would only fight the other children for the cores.
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}
_STANDARD_ERROR = 2


class ChildEnded(RunError):
    """A child went without answering. A negative `status` is the signal that ended it."""

    def __init__(self, status: int) -> None:
        super().__init__(f"a worker ended with status {status}; if memory ran out, lower --workers")
        self.status = status


def attempt(call: Callable[[], T]) -> T | Failure:
    """What `call` returns, or else its error as an InputError or a RunError."""
    try:
        return call()
    except Exception as error:
        kind = InputError if isinstance(error, InputError) else RunError
        failure = kind(
            str(error) if isinstance(error, kind) else f"{type(error).__name__}: {error}"
        )
        failure.__cause__ = error
        return failure


def start_python(program: str, name: str, **streams: Any) -> "subprocess.Popen[bytes]":
    """Run `program` with this copy of the package. `name` is its last argument, for `ps`."""
    loading = _LOAD_PACKAGE.format(root=str(Path(__file__).parents[1]))
    return subprocess.Popen(
        # -u, since it ends without flushing.
        [sys.executable, "-u", "-c", loading + program, "sdrwsn", name],
        env=os.environ | _ONE_THREAD,
        start_new_session=True,  # Ctrl-C reaches the parent alone, which stops the rest.
        **streams,
    )


class Child:
    """A process that answers one call at a time.

    When it is closed, or its parent ends, it gets SIGTERM. A call that must tidy up catches that.
    It imports `modules` while it waits for its first call.
    """

    def __init__(self, name: str, modules: Sequence[str] = ()) -> None:
        self._pipe, far_end = Pipe()
        with far_end:
            self._process = start_python(
                f"from sdrwsn._processes import serve; serve({far_end.fileno()})",
                name,
                stdin=subprocess.DEVNULL,
                stdout=_STANDARD_ERROR,  # Drivers print, and the parent's output may be JSON.
                pass_fds=[far_end.fileno()],
            )
        self._send((sys.path, modules))

    def start(self, call: Callable[[], object]) -> None:
        self._send(call)

    def has_answered(self, timeout_s: float) -> bool:
        return self._pipe.poll(timeout_s)

    def answer(self) -> Any:
        """Wait for what `attempt` made of the call."""
        try:
            message = self._pipe.recv_bytes()
        except (EOFError, OSError):
            raise ChildEnded(self._process.wait()) from None
        return pickle.loads(message)

    def close(self, grace_s: float = 0.0) -> None:
        """Ask it to end, and kill it if that takes more than `grace_s`."""
        self._pipe.close()
        with suppress(subprocess.TimeoutExpired):
            self._process.wait(grace_s)
        self._process.kill()
        self._process.wait()

    def _send(self, value: object) -> None:
        message = pickle.dumps(value)
        with suppress(ConnectionError):  # `answer` reports its death.
            self._pipe.send_bytes(message)


class Pool(Generic[K, T]):
    """Runs `function` in up to `limit` children, each started when there is work for it."""

    def __init__(self, function: Callable[..., T], limit: int) -> None:
        self._function, self._limit = function, limit
        self._children: list[Child] = []
        self._busy: dict[Child, K] = {}

    def have_room(self) -> bool:
        return len(self._busy) < self._limit

    def submit(self, key: K, /, *arguments: object) -> None:
        if len(self._busy) == len(self._children):
            self._children.append(Child("worker"))
        child = next(child for child in self._children if child not in self._busy)
        child.start(partial(self._function, *arguments))
        self._busy[child] = key

    def collect(self) -> list[tuple[K, T | Failure]]:
        """Wait a while, and give the key and answer of any calls that have ended."""
        # Timed, since a signal that another thread takes does not wake an untimed wait.
        ready = wait([child._pipe for child in self._busy], timeout=0.5)
        ended = [child for child in self._busy if child._pipe in ready]
        return [(self._busy.pop(child), child.answer()) for child in ended]

    def close(self) -> None:
        """Abandon whatever is unfinished."""
        for child in self._children:
            child.close()


def serve(descriptor: int) -> None:
    """A child's life: an answer for each call, until the parent's end of the pipe closes."""
    os.set_inheritable(descriptor, False)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # The parent may have been ignoring it.
    pipe = Connection(descriptor)
    calls: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()

    def listen() -> None:
        with suppress(EOFError, OSError):
            while True:
                calls.put(pipe.recv_bytes())
        os.kill(os.getpid(), signal.SIGTERM)  # Perhaps in the middle of a long call.
        calls.put(None)

    try:
        path, modules = pipe.recv()
        # Last, so that the parent's modules can be found but shadow nothing.
        sys.path += [entry for entry in path if entry not in sys.path]
        threading.Thread(target=listen, daemon=True).start()
        with importing():
            for module in modules:
                import_module(module)
        while call := calls.get():
            pipe.send_bytes(_answer(call))
    finally:
        os._exit(1)  # Without waiting for a thread that is still inside the compiler.


def _answer(call: bytes) -> bytes:
    answer = attempt(lambda: pickle.dumps(pickle.loads(call)()))
    if isinstance(answer, bytes):
        return answer
    if os.environ.get("SDRWSN_TRACEBACK"):
        traceback.print_exception(answer.__cause__)
    return pickle.dumps(answer)
