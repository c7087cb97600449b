"""Running a whole network against the emulator."""

import os
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import msgspec
from threadpoolctl import threadpool_limits

from sdrwsn._checks import check_count
from sdrwsn._errors import InputError
from sdrwsn.blocks.iq_file import Recorder
from sdrwsn.blocks.taps import Tap
from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.loading import FlowgraphLike, load_flowgraph
from sdrwsn.config.topology import DESTINATION
from sdrwsn.emulator.trace import load_trace
from sdrwsn.iq.sigmf_fields import EXPECTED_KEY
from sdrwsn.network.capture import Expected, RunFacts
from sdrwsn.network.parts import EMULATOR, Job, run_part
from sdrwsn.network.processes import run_part_in_process
from sdrwsn.network.reception import Progress, Reception
from sdrwsn.network.recording import (
    annotate_packets,
    open_recording,
    plan_recording,
    prepare_folder,
)
from sdrwsn.network.result import Result
from sdrwsn.nodes.payload import MAX_FRAMES, open_payloads
from sdrwsn.nodes.transmitters import NodeResult
from sdrwsn.radio.emulated import EmulatorRadio
from sdrwsn.stream.block import Block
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
    record: str | os.PathLike[str] | None = None,
    record_nodes: Sequence[str] = (),
    record_format: str = "cf32",
    receive: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: Callable[[Progress], object] | None = None,
) -> Result:
    """Run every node of `flowgraph` and the emulator, as `sdrwsn run` does.

    `frames` is per source: by default 1000, or enough for the files being sent. `record` is a
    folder for a capture, and `receive` one for each source's payload; `overwrite` lets both replace
    files. `progress` is called now and then, from another thread.

    >>> run("direct", frames=3).frames_detected
    3
    """
    derived = Derived(load_flowgraph(flowgraph))
    seed = check_count("seed", seed, 0, 2**63 - 1)
    frames = None if frames is None else check_count("frames", frames, 1, MAX_FRAMES)
    payloads = open_payloads(derived.flowgraph, seed, frames)
    frames = frames or max(payload.num_frames for payload in payloads)
    facts = RunFacts(emulated=True, seed=seed, frames=frames)

    # Everything is checked before any file is touched.
    load_trace(derived)
    reception = Reception(derived, payloads, seed)
    outputs = [] if receive is None else reception.output_paths(Path(receive), overwrite)
    plan = None
    if record is not None:
        selectors = [record_nodes] if isinstance(record_nodes, str) else record_nodes
        plan = plan_recording(derived, Path(record), selectors, record_format, overwrite)
        prepare_folder(derived, plan)
    elif record_nodes:
        raise InputError("--record-node needs --record DIR")
    reception.write_to(outputs)

    blocks = [reception.progress_tap(derived.duration_samples(frames), progress), reception]
    started = time.perf_counter()
    with (
        _private_address(processes) as address,
        open_recording(derived, plan, DESTINATION, facts) as writer,
    ):
        if writer:
            annotate = partial(annotate_packets, writer, derived.flowgraph.layout)
            blocks = [Recorder(writer), *blocks, Tap(annotate)]
        nodes = _run_parts(derived, Job(facts, address, realtime, plan), blocks, processes)
        result = reception.result([p.num_frames for p in payloads], time.perf_counter() - started)
        result.nodes = nodes
        if writer:
            writer.close({EXPECTED_KEY: msgspec.to_builtins(Expected.of(result))})
    return result


def _run_parts(
    derived: Derived, job: Job, destination_blocks: Sequence[Block], processes: bool
) -> list[NodeResult]:
    """The destination always runs here, where its results are wanted."""

    def destination() -> dict[str, Any]:
        radio = EmulatorRadio(job.address, DESTINATION, derived.flowgraph.network.destinations)
        pump(radio, *destination_blocks)
        return {}

    transmitters = derived.topology.transmitters
    start_part = partial(run_part_in_process if processes else run_part, derived, job)
    tasks: dict[str, Callable[[], dict[str, Any]]] = {
        name: partial(start_part, name) for name in (EMULATOR, *transmitters)
    }
    tasks[DESTINATION] = destination
    if not processes:
        turns = Turns()
        tasks = {name: partial(turns.run, task) for name, task in tasks.items()}
    # The matrices are tiny, and spinning BLAS threads would take the cores from the nodes.
    with threadpool_limits(1):
        answers = run_tasks(tasks)
    return [
        NodeResult(**answers[name] | {"late_bursts": answers[EMULATOR].get(name, 0)})
        for name in transmitters
    ]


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
