"""Running a part in a process of its own."""

import signal
from functools import partial
from typing import Any

from sdrwsn._errors import RunError
from sdrwsn._processes import Child, ChildEnded
from sdrwsn.config.flowgraph import Derived, Flowgraph
from sdrwsn.network.job import Job, grace_seconds
from sdrwsn.network.parts import run_part
from sdrwsn.stream.tasks import POLL_SECONDS, check_stop, interrupt_once, run_tasks


def run_part_in_process(
    derived: Derived, job: Job, name: str, child: Child | None = None
) -> dict[str, Any]:
    """As `run_part`, in `child` if that has been started already."""
    child = child or Child(name, [__name__])
    try:
        child.start(partial(_run_until_told_to_stop, derived.flowgraph, job, name))
        while not child.has_answered(POLL_SECONDS):
            check_stop()
        answer = child.answer()
    except ChildEnded as ended:
        if ended.status >= 0:
            raise RunError("its process failed to start") from None
        raise RunError(f"its process was ended by {signal.Signals(-ended.status).name}") from None
    finally:
        child.close(grace_seconds(derived))  # Time to silence and close its radio.
    if isinstance(answer, Exception):
        raise answer
    return answer


def _run_until_told_to_stop(flowgraph: Flowgraph, job: Job, name: str) -> dict[str, Any]:
    derived = Derived(flowgraph)
    try:
        interrupt_once()
        task = partial(run_part, derived, job, name)
        return run_tasks({name: task}, grace_seconds(derived))[name]
    except KeyboardInterrupt:
        raise RunError("its process was told to stop") from None
    except RunError as error:  # The parent puts the name in front again.
        raise RunError(str(error).removeprefix(f"{name}: ")) from error
