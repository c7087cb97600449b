"""One part of a network in a program of its own, which others may join or leave at any time."""

import itertools
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from sdrwsn._checks import check_number
from sdrwsn._disk import Outages, replace_json
from sdrwsn._errors import InputError
from sdrwsn._json import encode_json
from sdrwsn._text import suggestion
from sdrwsn.capture.on_request import RequestedCaptures
from sdrwsn.capture.recording import RecordingPlan, plan_recording, prepare_folder
from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.topology import DESTINATION
from sdrwsn.network.job import DETECTOR, MONITOR, Job, grace_seconds
from sdrwsn.network.parts import run_emulator
from sdrwsn.radio.profiles import EMULATOR
from sdrwsn.stream.peers import log
from sdrwsn.stream.tasks import run_tasks

if TYPE_CHECKING:
    from sdrwsn.monitoring.monitor import Watcher
    from sdrwsn.scoring.deliveries import OnMessage
    from sdrwsn.scoring.result import Result

STATUS_FILE, METRICS_FILE = "status.json", "metrics.jsonl"
_CLOCK_FILE, _RECEIVED_FILE = "emulator.json", "received.json"
_LOSSES_KEPT = 16  # One for each source that there can be.
_REJOIN_SECONDS = 1.5  # Nodes that are running say hello three times in this.


def part_names(derived: Derived) -> list[str]:
    """Every part that a flowgraph may be split into."""
    return [EMULATOR, *derived.topology.node_names, *derived.topology.antennas, DETECTOR]


def check_node_name(derived: Derived, name: str) -> None:
    if name not in (names := part_names(derived)[1:]):
        raise InputError(
            f"{derived.flowgraph.name} has no node {name!r}; {suggestion(name, names)}"
        )


def hub_addresses(derived: Derived, emulator: str, receiver: str) -> dict[str, str]:
    """The monitor listens on the port after the receiver's."""
    base, _, port = receiver.rpartition(":")
    if receiver.startswith("tcp://") and not (port.isdecimal() and 0 < int(port) < 65535):
        raise InputError(
            f"--detector needs a port from 1 to 65534, as in tcp://HOST:7601: {receiver!r}"
        )
    monitor = f"{base}:{int(port) + 1}" if receiver.startswith("tcp://") else f"{receiver}-monitor"
    on_air = any(spec.needs_emulator for spec in derived.radios.values())
    return {DETECTOR: receiver, MONITOR: monitor} | ({EMULATOR: emulator} if on_air else {})


def start_recording(
    derived: Derived,
    name: str,
    folder: Path,
    seconds: float | None,
    state: Path | None,
    overwrite: bool,
) -> RecordingPlan:
    """With `state`, each start that gets any samples records into a numbered folder of its own."""
    if state:
        numbered = (folder / f"{n:03}" for n in itertools.count(1))
        folder, overwrite = next(path for path in numbered if not _holds_samples(path)), True
    if name in derived.topology.antennas:
        raise InputError("record the detector, which has all the antennas")
    node = DESTINATION if name == DETECTOR else name
    plan = plan_recording(derived, folder, [node], "cf32", overwrite, alone=True)
    limit = None if seconds is None else check_number("--record-seconds", seconds, 0, above=True)
    prepare_folder(derived, plan)
    return msgspec.structs.replace(plan, seconds=limit)


def _holds_samples(folder: Path) -> bool:
    return any(path.stat().st_size for path in folder.glob("*.sigmf-data"))


def has_finished(state: Path | None, part: str) -> bool:
    finished = bool(state and (state / f"{part}.finished").exists())
    if finished:
        log.warning("the run in %s has finished; another needs a new --state", state)
    return finished


def _mark_finished(state: Path | None, part: str) -> None:
    if state:
        with suppress(OSError):
            (state / f"{part}.finished").touch()  # Empty, so that it fits a full disk.


def serve_emulator(derived: Derived, job: Job, state: Path | None, wait_s: float) -> dict[str, Any]:
    """With `state`, a restarted emulator carries on from a time that no node has yet seen."""
    if has_finished(state, EMULATOR):
        return {}
    margin = round(derived.flowgraph.radio.sample_rate_hz) + 2 * derived.lead_samples
    start_time = reserved = _read(state, _CLOCK_FILE).get("time", 0)
    outages = Outages()

    def reserve(now: int) -> None:
        nonlocal reserved
        if state and now > start_time and now + derived.lead_samples > reserved:
            reserved = now + margin
            _write(state / _CLOCK_FILE, {"time": reserved}, outages)

    wait_s = min(wait_s, _REJOIN_SECONDS) if start_time else wait_s
    figures = run_emulator(derived, job, start_time=start_time, wait_s=wait_s, on_step=reserve)
    _mark_finished(state, EMULATOR)
    return figures


def serve_receiver(
    derived: Derived,
    job: Job,
    name: str,
    *,
    state: Path | None,
    metrics: Path | None,
    metrics_bytes: float,
    receive: Path | None,
    overwrite: bool,
    watchers: Sequence["Watcher"],
    record_socket: Path | None = None,
    on_message: "OnMessage | None" = None,
) -> "Result":
    """With `state`, a restarted receiver carries on its count, its metrics and its files."""
    from threadpoolctl import threadpool_limits

    from sdrwsn.monitoring.metrics_file import MetricsFile, fresh_halves
    from sdrwsn.monitoring.monitor import Monitor
    from sdrwsn.network.receiving import delivering, run_receiver
    from sdrwsn.nodes.payload import MAX_FRAMES, open_payloads
    from sdrwsn.receiver import warm_up
    from sdrwsn.scoring.ledger import Account
    from sdrwsn.scoring.reception import Reception
    from sdrwsn.scoring.result import unless_output_was_lost

    payloads = open_payloads(derived, job.run.seed, job.run.frames)
    reception = Reception(derived, payloads, job.run.seed)
    earlier = _read(state, STATUS_FILE)
    if metrics and not earlier:
        fresh_halves(metrics, overwrite)
    metrics = metrics or (state and state / METRICS_FILE)
    metrics_file = MetricsFile(metrics, metrics_bytes) if metrics else None
    line = metrics_file.last_line() if metrics_file and earlier else {}
    if line.get("time", 0) > earlier.get("time", 0):  # It was killed between writing the two.
        earlier |= line | {"events": earlier["events"]}
    for score, counts in zip(reception.scores, earlier.get("sources", ()), strict=False):
        score.ledger.resume(counts)
        reception.messages.resume(counts)
    if job.run.frames < MAX_FRAMES:  # A run with an end answers for what a late start missed.
        for score in reception.scores:
            score.ledger.open_at(0)
    received = _read(state, _RECEIVED_FILE)
    earlier_losses = received.get("losses", [])[-_LOSSES_KEPT:]
    for number, (since, text) in enumerate(earlier_losses):
        reception.outages.losses[f"earlier {number}"] = since, text
    if receive:
        accounts = [Account(*row) for row in received.get("files", ())]
        reception.write_to(reception.output_paths(receive, overwrite or bool(accounts)), accounts)
    if state:
        for number, check in enumerate(reception.file_checks, 1):
            check.keep_in(state / f"source-{number}.frames")

        def keep_state(snapshot: dict[str, Any]) -> None:
            if accounts := reception.accounts():
                files = {"files": accounts, "losses": earlier_losses + reception.losses_if_killed()}
                _write(state / _RECEIVED_FILE, files, reception.outages)
            status = snapshot | {"health": monitor.health.remember()}
            _write(state / STATUS_FILE, status, reception.outages)

        watchers = [*watchers, keep_state]
    remote = name == DETECTOR
    parts = [EMULATOR] if EMULATOR in job.addresses else []
    parts += derived.topology.transmitters
    if remote:
        parts += derived.topology.antennas
    monitor = Monitor(
        derived,
        reception,
        metrics=metrics_file,
        watchers=watchers,
        endpoint=job.endpoint(derived, MONITOR),
        parts=parts,
        earlier=earlier,
    )
    monitor.announce(f"{name} has {'restarted' if earlier else 'started'}")

    def receiver() -> "Result":
        warm_up(derived.flowgraph)
        if record_socket is None:
            return run_receiver(derived, job, reception, remote_antennas=remote)
        requested = RequestedCaptures(derived, job.run, (state or Path()) / "captures")
        with requested.listening(record_socket):
            return run_receiver(
                derived, job, reception, remote_antennas=remote, requested=requested
            )

    output = delivering(derived, reception.messages, on_message, live=True)
    with output, monitor.running(), reception.keeping_result(), threadpool_limits(1):
        result = run_tasks({name: receiver}, grace_seconds(derived))[name]
    _mark_finished(state, DETECTOR)
    return unless_output_was_lost(result)


def _read(state: Path | None, name: str) -> dict[str, Any]:
    if state is None:
        return {}
    try:
        state.mkdir(parents=True, exist_ok=True)
        return (
            msgspec.json.decode((state / name).read_bytes(), type=dict)
            if (state / name).exists()
            else {}
        )
    except (OSError, msgspec.MsgspecError) as error:
        raise InputError(f"--state: cannot use {state / name}: {error}") from None


def _write(path: Path, content: dict[str, Any], outages: Outages) -> None:
    try:
        replace_json(path, encode_json(content))
    except OSError as error:  # A full disk must not stop the radio.
        outages.begin(path, error)
    else:
        outages.end(path)
