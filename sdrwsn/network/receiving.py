"""The part of a network that ends in packets: one radio or several antennas, and the receiver."""

import time
from collections.abc import Callable
from functools import partial

import msgspec

from sdrwsn._pulse import expect_slow_step
from sdrwsn.blocks.taps import Tap
from sdrwsn.capture.format import Expected
from sdrwsn.capture.on_request import RequestedCaptures
from sdrwsn.capture.recording import annotate_packets, open_recording
from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.topology import DESTINATION
from sdrwsn.iq.sigmf_fields import EXPECTED_KEY
from sdrwsn.network.job import DETECTOR, Job
from sdrwsn.nodes.devices import open_radio
from sdrwsn.radio.base import Radio
from sdrwsn.radio.remote import RemoteAntennas
from sdrwsn.scoring.reception import Progress, Reception
from sdrwsn.scoring.result import Result
from sdrwsn.stream.aligner import Aligner
from sdrwsn.stream.block import Block, Source
from sdrwsn.stream.graph import pump
from sdrwsn.sync.slips import Lags, lag_limit


def run_receiver(
    derived: Derived,
    job: Job,
    reception: Reception,
    *,
    remote_antennas: bool,
    progress: Callable[[Progress], object] | None = None,
    requested: RequestedCaptures | None = None,
) -> Result:
    started, layout = time.perf_counter(), derived.flowgraph.layout
    num_samples = derived.duration_samples(job.run.frames)
    blocks: list[Block] = [reception.progress_tap(num_samples, progress), reception]
    if requested:
        blocks = [Tap(requested.add_samples), *blocks, Tap(requested.add_packets)]
    with open_recording(
        derived, job.recording, DESTINATION, job.run, reception.outages
    ) as recorder:
        if recorder:
            blocks = [recorder, *blocks, Tap(partial(annotate_packets, recorder, layout))]
        source = _open_source(derived, job, remote_antennas, reception.events.append)
        if isinstance(source, RemoteAntennas):
            reception.lost_in_transit = source.lost_in_transit
        pump(source, *blocks)
        result = reception.result(job.run.frames, time.perf_counter() - started)
        if isinstance(source, Radio):
            result.radio_faults = dict(+source.faults)
        if recorder:
            recorder.finish({EXPECTED_KEY: msgspec.to_builtins(Expected.of(result))})
    result.write_failures = reception.write_failures()
    return result


def _open_source(
    derived: Derived, job: Job, remote_antennas: bool, announce: Callable[[str], object]
) -> Source:
    if not remote_antennas:
        expect_slow_step()
        return open_radio(derived.view, DESTINATION, job.setting(derived))
    live = not (job.supervised and derived.waits_for_host)
    names, rate_hz = derived.topology.antennas, derived.flowgraph.radio.sample_rate_hz
    left_out: set[int] = set()

    def report_lag(antenna: int, moved: int) -> None:
        if moved:
            announce(f"{names[antenna]} was {moved / rate_hz:.2f} s behind, and has been realigned")
        elif antenna not in left_out:
            left_out.add(antenna)
            announce(f"{names[antenna]}'s samples come too late to be used")

    max_lag = lag_limit(rate_hz, derived.lead_samples) if live else 2**62
    lags = Lags(len(names), max_lag, may_slip=derived.max_slip_samples > 0, on_lag=report_lag)
    aligner = Aligner(len(names), max_lag)
    return RemoteAntennas(job.endpoint(derived, DETECTOR), names, lags, aligner, live=live)
