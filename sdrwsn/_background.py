"""Compiling in a process of its own, so that a first run need not wait for it.

Unlike every other child, this one finishes its work after its parent has ended: a short run would
otherwise never leave a kernel for the next. So there is one at a time for a cache, it has a low
priority and none of the user's files or terminal, and its life is bounded.
"""

import os
import pickle
import select
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any

from sdrwsn import _jit
from sdrwsn._kernel_cache import KernelCache, try_lock
from sdrwsn._processes import start_python

WAIT_VARIABLE = "SDRWSN_WAIT_FOR_KERNELS"
_NICENESS = 10
# Twenty times what a laptop needs, for the sake of small boards.
_MOST_SECONDS = 600
_IDLE_SECONDS = 0.5


@contextmanager
def compiling_in_background() -> Iterator[None]:
    """Within this, a kernel that has a stand-in is not waited for."""
    if os.environ.get(WAIT_VARIABLE) or not sys.executable:
        yield
        return
    compiler = _Compiler()
    try:
        with _jit.deferring_to(compiler.takes):
            yield
    finally:
        compiler.leave()


class _Compiler:
    def __init__(self) -> None:
        self._process: subprocess.Popen[bytes] | None = None
        self._asked: set[object] = set()
        self._mutex = threading.Lock()

    def takes(self, kernel: _jit.Kernel, signature: Any) -> bool:
        """Whether the kernel, which is not in its cache, can be expected there."""
        request = kernel.py_func.__module__, kernel.py_func.__name__, signature
        with self._mutex, suppress(OSError):
            if not self._process or self._process.poll() is not None:
                if request in self._asked:  # It failed or was ended. The caller will see why.
                    return False
                self.leave()
                if not self._start(kernel):  # Another run's is at work, and ours comes after.
                    return True
            if request not in self._asked:
                assert self._process
                assert self._process.stdin
                self._asked.add(request)
                self._process.stdin.write(pickle.dumps(request))
            return True
        return False

    def leave(self) -> None:
        if self._process and self._process.stdin:
            self._process.stdin.close()
            threading.Thread(target=self._process.wait, daemon=True).start()
        self._process = None

    def _start(self, kernel: _jit.Kernel) -> bool:
        path = _lock_path()
        if not (lock := try_lock(path)):
            return False
        with lock:  # The child's copy holds it from here on.
            if not (kernel.cache and kernel.cache.can_save()):
                raise OSError("its work would be lost")
            self._process = start_python(
                f"from sdrwsn._background import serve; serve({str(path)!r})",
                "compiler",
                bufsize=0,
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                stderr=subprocess.DEVNULL,
                pass_fds=[lock.fileno()],
            )
        with suppress(OSError):
            os.setpriority(os.PRIO_PROCESS, self._process.pid, os.nice(0) + _NICENESS)
        return True


@cache
def _lock_path() -> Path:
    """Each package's kernels have a folder, and this is in the top one's."""
    folder = KernelCache(serve).cache_path  # type: ignore[arg-type]
    if folder is None:
        raise FileNotFoundError("there is no cache folder")
    return Path(folder, "compiler.lock").absolute()


def serve(lock_path: str) -> None:
    """The process's life: it compiles what standard input asks for, until that stops."""
    signal.signal(signal.SIGALRM, signal.SIG_DFL)
    signal.alarm(_MOST_SECONDS)
    threading.Thread(target=_end_with, args=[Path(lock_path)], daemon=True).start()
    requests = os.fdopen(0, "rb", buffering=0)
    try:
        while select.select([requests], [], [], _IDLE_SECONDS)[0]:
            module, name, signature = pickle.load(requests)
            getattr(import_module(module), name).compile(signature)
    finally:
        os._exit(0)


def _end_with(lock_path: Path) -> None:
    """Whoever removes the cache does not want it made again."""
    while lock_path.exists():
        time.sleep(_IDLE_SECONDS)
    os._exit(1)
