"""Running a whole network on this host."""

import os
import tempfile
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from sdrwsn._errors import InputError
from sdrwsn._processes import Child
from sdrwsn.blocks.taps import Tap
from sdrwsn.capture.format import run_facts
from sdrwsn.capture.recording import plan_recording, prepare_folder
from sdrwsn.capture.spending import note_spending
from sdrwsn.config.flowgraph import Derived, Flowgraph
from sdrwsn.config.loading import FlowgraphLike, load_flowgraph
from sdrwsn.config.topology import DESTINATION
from sdrwsn.diagnosis.witness import TRIAL_CYCLES, Witness
from sdrwsn.emulator.trace import load_trace
from sdrwsn.iq.sigmf_fields import META_SUFFIX
from sdrwsn.monitoring.metrics_file import check_metrics_path, fresh_metrics
from sdrwsn.monitoring.monitor import Monitor, Watcher
from sdrwsn.network.job import DETECTOR, MONITOR, Job, grace_seconds
from sdrwsn.network.messaging import Send, Sending, feed_name, warn_of_idle_outputs, with_iterables
from sdrwsn.network.parts import run_part
from sdrwsn.network.placement import FIRST_STAGE, Placement, placing
from sdrwsn.network.processes import run_part_in_process
from sdrwsn.network.receiving import delivering, run_receiver
from sdrwsn.nodes.base import NodeResult
from sdrwsn.nodes.devices import check_radios, choose_epoch
from sdrwsn.nodes.own_parts import check_parts
from sdrwsn.nodes.payload import open_payloads
from sdrwsn.radio.profiles import EMULATOR
from sdrwsn.receiver import warm_up
from sdrwsn.scoring.deliveries import OnMessage, check_on_message
from sdrwsn.scoring.merit import add_energy_per_bit, spending_of
from sdrwsn.scoring.per_frame import per_frame_path
from sdrwsn.scoring.reception import Progress, Reception
from sdrwsn.scoring.result import Result, unless_output_was_lost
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
    metrics: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: Callable[[Progress], object] | None = None,
    watch: Watcher | None = None,
    per_frame: bool | str | os.PathLike[str] | None = False,
    repair: float | None = None,
    send: Send | None = None,
    on_message: OnMessage | None = None,
    diagnose: bool = True,
    _placement: Placement | None = None,
) -> Result:
    """Run every node of `flowgraph`, and the emulator if they are on it, as `sdrwsn run` does.

    `frames` is per source: by default 1000, or enough for the files being sent. `record` is a
    folder for a capture, `receive` one for each source's payload, and `metrics` a JSON Lines file;
    `overwrite` lets them replace files. `progress` and `watch` are called now and then from other
    threads, `watch` with what the live page shows. With `per_frame`, the result's `per_frame` has a
    record for each frame; give the name of a .npy file to keep them there too. `repair` sets
    `payload.repair`; each source's `file` in the result says whether its file is whole.

    `send` maps sources to iterables of bytes, each read lazily on a thread of its own. The run then
    ends when they do, or after `frames`. `on_message` is called with each `Message` that arrives.

    If few frames arrive, the result's `diagnosis` says why. That can take a few seconds, which
    `diagnose=False` saves.

    >>> run("direct", frames=3).frames_detected
    3
    """
    loaded = load_flowgraph(flowgraph, {} if repair is None else {"payload.repair": repair})
    derived = Derived(with_iterables(loaded, send))
    facts = run_facts(derived, seed, frames)

    # Everything is checked before any file or radio is touched.
    check_on_message(on_message)
    check_radios(derived)
    check_parts(derived, portable=processes or not derived.waits_for_host)
    load_trace(derived)
    payloads = open_payloads(derived, facts.seed, facts.frames)
    reception = Reception(derived, payloads, facts.seed)
    witness = Witness(derived, reception, derived.sample_rate_hz)
    outputs = [] if receive is None else reception.output_paths(Path(receive), overwrite)
    warn_of_idle_outputs(derived, receive is not None, on_message is not None)
    if metrics is not None:
        check_metrics_path(Path(metrics), overwrite)
    inputs = [*derived.flowgraph.payload.files, derived.flowgraph.channel.trace]
    rows_path = per_frame_path(per_frame, overwrite, inputs)
    plan = None
    if record is not None:
        selectors = [record_nodes] if isinstance(record_nodes, str) else record_nodes
        plan = plan_recording(derived, Path(record), selectors, record_format, overwrite)
    elif record_nodes or record_format != "cf32":
        raise InputError(f"--record-{'node' if record_nodes else 'format'} needs --record DIR")

    parts = _part_names(derived)
    live = not derived.waits_for_host
    processes = processes or live  # A live radio cannot wait for its turn.
    needed = {EMULATOR: derived.uses_emulator, DETECTOR: True, MONITOR: metrics or watch}
    hubs = [hub for hub in needed if needed[hub]] + list(map(feed_name, derived.message_inputs))
    with ExitStack() as stack, reception.keeping_result():
        placement = _placement or Placement()
        # Between processes, a hundred guests' heartbeats would use up the open files allowed.
        if not (_placement or processes or realtime or metrics or watch):
            placement = stack.enter_context(placing(derived, facts.frames))
        sending = Sending(derived, send or {}, payloads, stack) if derived.message_inputs else None
        stack.enter_context(delivering(derived, reception.messages, on_message, live=live))
        if plan:
            prepare_folder(derived, plan)
        reception.write_to(outputs)
        if per_frame:
            reception.keep_per_frame(rows_path)
        if live or sending:  # Neither a radio nor a sensor waits for the compiler.
            warm_up(derived.flowgraph)
        on_devices = any(spec.device != EMULATOR for spec in derived.radios.values())
        prefix = stack.enter_context(
            _private_prefix(processes or on_devices or bool(placement.children))
        )
        job = Job(
            run=facts,
            epoch_s=choose_epoch(derived),
            addresses={hub: prefix + hub for hub in (*hubs, *placement.children)},
            paced=realtime and derived.waits_for_host,
            guests=() if processes else _emulated_transmitters(derived),
            first_stage_hops=placement.first_stage_hops,
            recording=plan,
            ending=sending.ending if sending else None,
        )
        if sending:
            reception.messages.count_sent = sending.end
            sending.start(job)
        if MONITOR in hubs:
            monitor = Monitor(
                derived,
                reception,
                metrics=fresh_metrics(metrics),
                watchers=[watch] if watch else [],
                endpoint=job.endpoint(derived, MONITOR),
                parts=parts,
            )
            stack.enter_context(monitor.running())
        remote = derived.topology.antennas[0] in parts
        receiver = partial(
            run_receiver,
            derived,
            job,
            reception,
            remote_antennas=remote,
            progress=progress,
            taps=[*(sending.taps() if sending else ()), *([Tap(witness.note)] if diagnose else ())],
        )
        result = _run_parts(derived, job, parts, receiver, processes, placement.children)
    if sending:
        sending.check()
    if diagnose and witness.needs_diagnosis(result):
        from sdrwsn.diagnosis import causes

        # Only the emulator can be run again, and only without a user's code, which would see it.
        is_plain = all(part.is_builtin for part in derived.parts.every)
        on_emulator = all(spec.device == EMULATOR for spec in derived.radios.values())
        rerun = partial(_short_run, facts.seed) if is_plain and on_emulator else None
        result.diagnosis = causes.diagnose(derived, result, witness, rerun=rerun)
    return unless_output_was_lost(result)


def _short_run(seed: int, flowgraph: Flowgraph) -> int:
    """The frames that it delivers, of the test pattern."""
    plain = load_flowgraph(flowgraph, {"payload": {}})
    return run(plain, frames=TRIAL_CYCLES, seed=seed, diagnose=False).frames_ok


def _part_names(derived: Derived) -> list[str]:
    """All but the detector, which always runs here, where its results are wanted."""
    topology = derived.topology
    own_devices = derived.flowgraph.network.separate_destinations and any(
        derived.radios[name].device != EMULATOR for name in topology.antennas
    )
    return [
        *([EMULATOR] if derived.uses_emulator else []),
        *topology.transmitters,
        *(topology.antennas if own_devices else []),
    ]


def _emulated_transmitters(derived: Derived) -> tuple[str, ...]:
    names = derived.topology.transmitters
    return tuple(name for name in names if derived.radios[name].device == EMULATOR)


def _run_parts(
    derived: Derived,
    job: Job,
    parts: list[str],
    receiver: Callable[[], Result],
    processes: bool,
    children: Mapping[str, Child],
) -> Result:
    start_part = partial(run_part_in_process if processes else run_part, derived, job)
    tasks: dict[str, Callable[[], Any]] = {
        name: partial(start_part, name) for name in parts if name not in job.guests
    }
    tasks[DESTINATION] = receiver
    for name, child in children.items():
        tasks[name] = partial(run_part_in_process, derived, job, name, child)
    if not (processes or children):
        turns = Turns()
        tasks = {name: partial(turns.run, task) for name, task in tasks.items()}
    # The matrices are tiny, and spinning BLAS threads would take the cores from the nodes.
    with threadpool_limits(1):
        answers = run_tasks(tasks, grace_seconds(derived) + 0.5)
    result: Result = answers.pop(DESTINATION)
    late: dict[str, int] = {}
    for stage in (answers.pop(name, {}) for name in (FIRST_STAGE, EMULATOR)):
        late |= stage.get("late", {})
        answers |= stage.get("guests", {})
    nodes = [answers[name] for name in parts if name != EMULATOR]
    for figures in nodes:
        result.write_failures += figures.pop("write_failures", [])
    result.nodes = [NodeResult(**figures) for figures in nodes]
    for node in result.nodes:
        node.late_bursts += late.get(node.name, 0)
    spending = spending_of(result.nodes, derived.flowgraph, result._totals["frames"])
    add_energy_per_bit(result, spending, derived.flowgraph)
    if job.recording and DESTINATION in job.recording.nodes:
        note_spending(Path(job.recording.folder, DESTINATION + META_SUFFIX), spending)
    return result


@contextmanager
def _private_prefix(between_processes: bool) -> Iterator[str]:
    """The start of addresses that no other user can reach."""
    if not between_processes:
        yield f"inproc://sdrwsn-{uuid.uuid4().hex}-"
        return
    # A socket's path may have about 100 bytes, and a device string cannot hold a comma.
    usual = tempfile.gettempdir()
    fits = len(os.fsencode(usual)) <= _MAX_IPC_FOLDER_BYTES and "," not in usual
    fits &= usual.isascii() and usual.isprintable()  # An address is one line, in any locale.
    with tempfile.TemporaryDirectory(prefix="sdrwsn-", dir=usual if fits else "/tmp") as folder:
        yield f"ipc://{folder}/"
