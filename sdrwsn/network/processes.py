"""Running a part in a child process, which ends when its parent does, however that ends."""

import os
import select
import signal
import subprocess
import sys
import threading
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from sdrwsn._errors import InputError, RunError
from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.loading import build
from sdrwsn.network.job import Job, grace_seconds
from sdrwsn.network.parts import run_part
from sdrwsn.stream.tasks import POLL_SECONDS, check_stop, interrupt_once, run_tasks

_Orders = tuple[dict[str, Any], str, Job, str]
_BAD_INPUT, _FAILED = 2, 1
_ONE_THREAD = {"OPENBLAS_NUM_THREADS": "1", "OMP_NUM_THREADS": "1"}


def run_part_in_process(derived: Derived, job: Job, name: str) -> dict[str, Any]:
    """As `run_part`. The child reads its orders from one line, and prints its answer."""
    # The child must import this copy of the package, and nothing from the current folder.
    start = (
        f"import sys; sys.path.append({str(Path(__file__).parents[2])!r}); import {__name__} as m"
    )
    with subprocess.Popen(
        [sys.executable, "-P", "-c", f"{start}; m.main()", "sdrwsn", name],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        env=os.environ | _ONE_THREAD,
        start_new_session=True,  # Ctrl-C reaches the parent alone, which stops the rest.
    ) as child:
        assert child.stdin
        assert child.stdout
        try:
            orders: _Orders = (derived.flowgraph.to_dict(), derived.flowgraph.name, job, name)
            child.stdin.write(msgspec.json.encode(orders) + b"\n")
            child.stdin.flush()
            while not select.select([child.stdout], [], [], POLL_SECONDS)[0]:
                check_stop()
            answer = child.stdout.read()
            status = child.wait()
        finally:
            # Asked first, so that it can silence and close its radio.
            with suppress(OSError, subprocess.TimeoutExpired):
                child.stdin.close()
                child.wait(grace_seconds(derived))
            child.kill()
    if status < 0:
        raise RunError(f"its process was ended by {signal.Signals(-status).name}")
    if status == _BAD_INPUT:
        raise InputError(answer.decode())
    if status:
        raise RunError(answer.decode().removeprefix(f"{name}: ") or "its process failed to start")
    return msgspec.json.decode(answer)


def main() -> None:
    # Drivers print on standard output, which must carry only the answer.
    answers = os.dup(sys.stdout.fileno())
    os.dup2(sys.stderr.fileno(), sys.stdout.fileno())
    if not (orders := sys.stdin.buffer.readline()):
        return
    document, flowgraph_name, job, name = msgspec.json.decode(orders, type=_Orders)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)  # It is how the parent's going is passed on.
    interrupt_once()
    status, answer = 0, b""
    try:
        threading.Thread(target=_follow_parent, daemon=True).start()
        derived = Derived(build(document, None, flowgraph_name, quiet=True))
        task = partial(run_part, derived, job, name)
        answer = msgspec.json.encode(run_tasks({name: task}, grace_seconds(derived))[name])
    except (InputError, RunError) as error:
        status, answer = (
            _BAD_INPUT if isinstance(error, InputError) else _FAILED,
            str(error).encode(),
        )
    except KeyboardInterrupt:
        status, answer = _FAILED, b"its process was told to stop"
    signal.signal(signal.SIGTERM, signal.SIG_IGN)
    with suppress(OSError):
        os.write(answers, answer)
    os._exit(status)  # Without waiting for a thread that is still inside the compiler.


def _follow_parent() -> None:
    os.read(sys.stdin.fileno(), 1)
    os.kill(os.getpid(), signal.SIGTERM)
