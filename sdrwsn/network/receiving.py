"""The part of a network that ends in packets: one radio or several antennas, and the receiver."""

import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from functools import partial

import msgspec

from sdrwsn._pulse import expect_slow_step
from sdrwsn.blocks.taps import Tap
from sdrwsn.capture.format import Expected, RunFacts, SentMessages
from sdrwsn.capture.on_request import RequestedCaptures
from sdrwsn.capture.recording import annotate_packets, open_recording
from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.topology import DESTINATION
from sdrwsn.iq.sigmf_fields import EXPECTED_KEY, RUN_KEY
from sdrwsn.messages.outputs import open_output
from sdrwsn.network.job import DETECTOR, Job
from sdrwsn.nodes.devices import open_radio
from sdrwsn.radio.base import Radio
from sdrwsn.radio.remote import RemoteAntennas
from sdrwsn.scoring.deliveries import Deliveries, OnMessage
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
    taps: Sequence[Block] = (),
) -> Result:
    started, layout = time.perf_counter(), derived.flowgraph.layout
    num_samples = derived.duration_samples(job.run.frames)
    blocks: list[Block] = [*taps, reception.progress_tap(num_samples, progress), reception]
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
        run = _facts_at_end(derived, job, reception)
        result = reception.result(run.frames, time.perf_counter() - started)
        if isinstance(source, Radio):
            result.radio_faults = dict(+source.faults)
        if recorder:
            fields = {EXPECTED_KEY: Expected.of(result), RUN_KEY: run}
            recorder.finish(msgspec.to_builtins(fields))
    result.write_failures = reception.write_failures()
    return result


def _facts_at_end(derived: Derived, job: Job, reception: Reception) -> RunFacts:
    """With what is known only now, in a run that lasted as long as its messages."""
    if not job.ending:
        return job.run
    counts = dict(zip(derived.topology.groups["source"], job.ending.counts(), strict=True))
    sent = reception.messages.count_sent()
    messages = {name: SentMessages(counts[name], sent[name]) for name in sent}
    return msgspec.structs.replace(job.run, frames=job.ending.frames(), messages=messages)


@contextmanager
def delivering(
    derived: Derived, deliveries: Deliveries, on_message: OnMessage | None, *, live: bool
) -> Iterator[None]:
    """Messages go to `on_message`, and to the flowgraph's `payload.messages_to`."""
    with ExitStack() as stack:
        takers = [on_message] if on_message else []
        if (address := derived.flowgraph.payload.messages_to) and derived.message_inputs:
            takers.insert(0, stack.enter_context(closing(open_output(address))))
        deliveries.hand_to(takers, live=live)
        yield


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
