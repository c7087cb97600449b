"""Running the receiver on recorded IQ."""

import math
import os
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from threadpoolctl import threadpool_limits

from sdrwsn._checks import check_number
from sdrwsn._errors import InputError, InputWarning
from sdrwsn._units import FREQUENCY, as_number
from sdrwsn.blocks.iq_file import IqFileSource
from sdrwsn.blocks.shift import tuner
from sdrwsn.blocks.taps import Pacer, Tap
from sdrwsn.capture.checking import damage, regressions
from sdrwsn.capture.consent import require_consent
from sdrwsn.capture.format import Capture, read_capture
from sdrwsn.config.flowgraph import Derived, Flowgraph
from sdrwsn.config.loading import FlowgraphLike, load_flowgraph
from sdrwsn.config.topology import DESTINATION
from sdrwsn.diagnosis.witness import Witness
from sdrwsn.iq.reader import IqFile, open_iq, require_sample_rate
from sdrwsn.iq.sigmf_fields import MAX_INDEX, META_SUFFIX
from sdrwsn.monitoring.metrics_file import check_metrics_path, fresh_metrics
from sdrwsn.monitoring.monitor import Monitor, Watcher
from sdrwsn.network.messaging import expecting_messages
from sdrwsn.nodes.payload import Payload, open_payloads
from sdrwsn.scoring.deliveries import OnMessage, check_on_message
from sdrwsn.scoring.merit import add_energy_per_bit
from sdrwsn.scoring.per_frame import per_frame_path
from sdrwsn.scoring.reception import Progress, Reception
from sdrwsn.scoring.result import Result, unless_output_was_lost
from sdrwsn.stream.graph import pump


def replay(
    capture: str | os.PathLike[str] | IqFile,
    overrides: Mapping[str, Any] | None = None,
    *,
    flowgraph: FlowgraphLike | None = None,
    check: bool = False,
    tolerance: float = 0.0,
    receive: str | os.PathLike[str] | None = None,
    realtime: bool = False,
    metrics: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    progress: Callable[[Progress], object] | None = None,
    watch: Watcher | None = None,
    per_frame: bool | str | os.PathLike[str] | None = False,
    repair: float | None = None,
    on_message: OnMessage | None = None,
    offset_hz: float | str | None = None,
    squelched: bool = False,
    diagnose: bool = True,
) -> Result:
    """Run the receiver on a capture, as `sdrwsn replay` does.

    `overrides` maps dotted keys to values. IQ from elsewhere needs a `flowgraph`; open it with
    `open_iq` first if it needs a type or rate too. With `check`, the result's `check_failures`
    lists any damage, and where the totals are worse than recorded by more than `tolerance`.
    `offset_hz` says how far above the file's centre the signal lies, and `squelched` that the
    silence between its bursts has been cut out. The other arguments are those of `run`.
    """
    check_number("tolerance", tolerance, 0, 1)
    if repair is not None:
        overrides = {**(overrides or {}), "payload.repair": repair}
    check_on_message(on_message)
    with capture if isinstance(capture, IqFile) else open_capture(Path(capture)) as file:
        label = file._file_map.label
        stored = read_capture(file.metadata.get("global", {}), Path(label).parent, label)
        chosen = _choose_flowgraph(stored, flowgraph, dict(overrides or {}), label)
        derived = Derived(_with_messages(chosen, stored, on_message, label))
        require_consent(derived, label)
        _check_channels(file, derived.flowgraph, label)
        file_rate_hz, rate_hz = require_sample_rate(file), derived.sample_rate_hz
        offset_hz = _signal_offset_hz(file, derived, offset_hz)
        adapters = tuner(offset_hz, file_rate_hz, rate_hz, file.channels)
        failures = list(damage(file))
        failures += [f"{name} has changed since it was recorded" for name in stored.damaged_inputs]
        if check and stored.run and not stored.expected and not failures:
            failures.append("the capture has no expected results: its run was stopped early")
        if check and not stored.expected and not failures:
            raise InputError(
                f"{label} holds no expected results to check against; only the whole capture of a "
                "run that finished does"
            )
        if not check:
            for failure in failures:
                warnings.warn(failure, InputWarning, stacklevel=2)

        same_air = stored.flowgraph and _air_of(stored.flowgraph) == _air_of(derived.flowgraph)
        payloads = _payloads(stored, derived, label) if same_air and not squelched else None
        seed = stored.run.seed if payloads and stored.run else None
        reception = Reception(derived, payloads, seed, squelched=squelched)
        reception.messages.hand_to([on_message] if on_message else [], live=False)
        outputs = [] if receive is None else reception.output_paths(Path(receive), overwrite)
        if metrics is not None:
            check_metrics_path(Path(metrics), overwrite)
        rows_path = per_frame_path(per_frame, overwrite, [label, derived.flowgraph.channel.trace])
        reception.write_to(outputs)
        if per_frame:
            reception.keep_per_frame(rows_path)
        ratio = rate_hz / file_rate_hz
        end = (file.segments[-1].stream_start + file.segments[-1].count) * ratio
        witness = Witness(derived, reception, file_rate_hz)
        blocks = [Tap(witness.note), *adapters] if diagnose else adapters
        blocks += [Pacer(rate_hz)] if realtime else []
        num_samples = MAX_INDEX if file._is_pipe else round(file.samples * ratio)
        blocks += [reception.progress_tap(num_samples, progress), reception]
        monitor = Monitor(
            derived, reception, metrics=fresh_metrics(metrics), watchers=[watch] if watch else []
        )
        num_frames = stored.run.frames if stored.run else 0
        if failures or not stored.expected:  # It answers only for the frames that it had time for.
            missing = derived.duration_samples(num_frames) - end
            num_frames -= max(0, math.ceil(missing / derived.flowgraph.layout.cycle_samples))
        started = time.perf_counter()
        with (
            monitor.running() if metrics or watch else nullcontext(),
            reception.keeping_result(),
            threadpool_limits(1),
            np.errstate(over="ignore", invalid="ignore"),  # Other bytes, read as floats, overflow.
        ):
            pump(IqFileSource(file), *blocks)
            if stored.run and not failures:
                sent = {name: facts.messages for name, facts in stored.run.messages.items()}
                reception.messages.count_sent = lambda: sent
            result = reception.result(num_frames, time.perf_counter() - started)
        if diagnose and witness.needs_diagnosis(result):
            from sdrwsn.diagnosis import causes

            given = causes.Recording(
                file._file_map, offset_hz, squelched, stored.flowgraph, dict(overrides or {})
            )
            result.diagnosis = causes.diagnose(derived, result, witness, given)

    if stored.spending and stored.expected and payloads and not failures:
        add_energy_per_bit(result, stored.spending, derived.flowgraph)
    if check:
        worse = regressions(result, stored.expected, tolerance) if stored.expected else ()
        result.check_failures = [*failures, *worse]
    return unless_output_was_lost(result)


def open_capture(path: Path, **options: Any) -> IqFile:
    """As `open_iq`; in a capture's folder, the destination's recording is meant."""
    if not options.get("recording") and (path / f"{DESTINATION}{META_SUFFIX}").is_file():
        path /= f"{DESTINATION}{META_SUFFIX}"
    return open_iq(path, **options)


def _choose_flowgraph(
    stored: Capture, given: FlowgraphLike | None, overrides: dict[str, Any], label: str
) -> Flowgraph:
    if given is not None:
        return load_flowgraph(given, overrides)
    if stored.flowgraph is None:
        raise InputError(
            f"{label} does not say what network it holds; pass --flowgraph with its file or name"
        )
    for key in [key for key in overrides if key.startswith(("channel.", "payload."))]:
        load_flowgraph(stored.flowgraph, {key: overrides.pop(key)})
        message = f"{key} is ignored: it describes the air, which is already recorded"
        warnings.warn(message, InputWarning, stacklevel=3)
    return load_flowgraph(stored.flowgraph, overrides)


def _with_messages(
    chosen: Flowgraph, stored: Capture, on_message: OnMessage | None, label: str
) -> Flowgraph:
    """A recording says which sources sent messages. Its addresses are never opened."""
    if stored.flowgraph is None:
        return expecting_messages(chosen) if on_message else chosen
    recorded = stored.flowgraph.payload
    if on_message and not recorded.messages_from:
        warnings.warn(f"{label}: no source sent messages in it", InputWarning, stacklevel=3)
    if chosen.payload.messages_from or not recorded.messages_from:
        return chosen
    return load_flowgraph(chosen, {"payload.messages_from": recorded.messages_from})


def _air_of(flowgraph: Flowgraph) -> object:
    payload = msgspec.structs.replace(flowgraph.payload, messages_to=None)
    return flowgraph.layout, flowgraph.channel, payload, flowgraph.radio.sample_rate_hz


def _payloads(stored: Capture, derived: Derived, label: str) -> list[Payload] | None:
    if stored.run is None or stored.damaged_inputs:
        return None
    flowgraph = derived.flowgraph
    for name in filter(None, [*flowgraph.payload.files, flowgraph.channel.trace]):
        if not Path(name).is_file():
            message = f"{label}: {Path(name).name} is not beside it, so bit errors are not counted"
            warnings.warn(message, InputWarning, stacklevel=3)
            return None
    payloads = open_payloads(Derived(flowgraph), stored.run.seed, stored.run.frames)
    for name, payload in zip(derived.topology.groups["source"], payloads, strict=True):
        if name in stored.run.messages:
            payload.num_frames = stored.run.messages[name].frames
    return payloads


def _check_channels(file: IqFile, flowgraph: Flowgraph, label: str) -> None:
    file.read(0)  # Refuses metadata that has no samples.
    if file.channels != (antennas := flowgraph.network.destinations):
        raise InputError(
            f"{label} has {file.channels} channel(s), but network.destinations is {antennas}; "
            f"pass --set network.destinations={file.channels}, or for a raw file --channels "
            f"{antennas}"
        )


def _signal_offset_hz(file: IqFile, derived: Derived, given: float | str | None) -> float:
    """How far above the file's centre the signal is taken to lie."""
    edge_hz = require_sample_rate(file) / 2
    if given is not None:
        offset_hz = as_number("offset_hz", given, FREQUENCY)
        return check_number("the offset in Hz", offset_hz, -edge_hz, edge_hz)
    offset_hz = 0.0 if file.frequency is None else derived.frequency_hz - file.frequency
    # A frequency outside the file's band cannot be meant: the signal is then taken as centred.
    return offset_hz if abs(offset_hz) < edge_hz else 0.0
