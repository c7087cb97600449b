"""Running a whole network against the emulator."""

import os
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from sdrwsn._checks import check_count
from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.loading import FlowgraphLike, load_flowgraph
from sdrwsn.config.topology import DESTINATION
from sdrwsn.emulator.trace import load_trace
from sdrwsn.network.parts import EMULATOR, Job, run_part
from sdrwsn.network.processes import run_part_in_process
from sdrwsn.network.reception import Progress, Reception
from sdrwsn.network.result import Result
from sdrwsn.nodes.payload import MAX_FRAMES, open_payloads
from sdrwsn.nodes.transmitters import NodeResult
from sdrwsn.radio.emulated import EmulatorRadio
from sdrwsn.stream.graph import pump
from sdrwsn.stream.tasks import Turns, run_tasks

_MAX_IPC_FOLDER_BYTES = 60


def run(
    flowgraph: FlowgraphLike,
    *,
    frames: int | None = None,
    seed: int = 0,
    processes: bool = False,
    realtime: bool = False,
    receive: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: Callable[[Progress], object] | None = None,
) -> Result:
    """Run every node of `flowgraph` and the emulator, as `sdrwsn run` does.

    `frames` is per source: by default 1000, or enough for the files being sent. `receive` is a
    folder for each source's payload. `progress` is called now and then, from another thread.

    >>> run("direct", frames=3).frames_detected
    3
    """
    derived = Derived(load_flowgraph(flowgraph))
    seed = check_count("seed", seed, 0, 2**63 - 1)
    frames = None if frames is None else check_count("frames", frames, 1, MAX_FRAMES)
    payloads = open_payloads(derived.flowgraph, seed, frames)
    frames = frames or max(payload.num_frames for payload in payloads)
    load_trace(derived)
    reception = Reception(derived, payloads, seed)
    if receive is not None:
        reception.write_to(reception.output_paths(Path(receive), overwrite))

    def destination(address: str) -> dict[str, Any]:
        radio = EmulatorRadio(address, DESTINATION, derived.flowgraph.network.destinations)
        pump(radio, reception.progress_tap(derived.duration_samples(frames), progress), reception)
        return {}

    started = time.perf_counter()
    # The matrices are tiny, and spinning BLAS threads would take the cores from the nodes.
    with _private_address(processes) as address, threadpool_limits(1):
        job = Job(seed, frames, address, realtime)
        start_part = partial(run_part_in_process if processes else run_part, derived, job)
        tasks = {n: partial(start_part, n) for n in (EMULATOR, *derived.topology.transmitters)}
        tasks[DESTINATION] = partial(destination, address)
        if not processes:
            turns = Turns()
            tasks = {name: partial(turns.run, task) for name, task in tasks.items()}
        answers = run_tasks(tasks)

    result = reception.result([p.num_frames for p in payloads], time.perf_counter() - started)
    for name in derived.topology.transmitters:
        result.nodes.append(NodeResult(**answers[name]))
        result.nodes[-1].late_bursts = answers[EMULATOR].get(name, 0)
    return result


@contextmanager
def _private_address(between_processes: bool) -> Iterator[str]:
    if not between_processes:
        yield f"inproc://sdrwsn-{uuid.uuid4().hex}"
        return
    # A socket's path may have about 100 bytes.
    short_enough = len(os.fsencode(tempfile.gettempdir())) <= _MAX_IPC_FOLDER_BYTES
    with tempfile.TemporaryDirectory(
        prefix="sdrwsn-", dir=None if short_enough else "/tmp"
    ) as folder:
        yield f"ipc://{folder}/air"
