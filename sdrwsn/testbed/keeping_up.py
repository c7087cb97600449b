"""Whether this host is fast enough for a flowgraph's nodes. No device is opened.

The nodes run against the emulator, on virtual time. The CPU time that each takes over each read is
then laid on the timetable that a real radio would keep.
"""

import math
import time
import uuid
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from functools import partial

from threadpoolctl import threadpool_limits

from sdrwsn._errors import InputError
from sdrwsn._text import suggestion
from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.topology import DESTINATION
from sdrwsn.emulator.server import Emulator
from sdrwsn.nodes.own_parts import check_parts, rx_blocks
from sdrwsn.nodes.payload import open_payloads
from sdrwsn.nodes.transmitters import SourceNode, relay_node
from sdrwsn.radio.base import Radio, RadioWrapper, SpareTime
from sdrwsn.radio.emulated import EmulatorRadio
from sdrwsn.radio.profiles import EMULATOR
from sdrwsn.radio.soapy.reading import TIMED_READ_SAMPLES
from sdrwsn.receiver import Receiver, warm_up
from sdrwsn.stream.chunk import Chunk
from sdrwsn.stream.graph import pump
from sdrwsn.stream.peers import Endpoint
from sdrwsn.stream.tasks import Turns, run_tasks
from sdrwsn.testbed.doctor import Finding

# A second of air, but enough frames to get past the first, and few enough to answer soon.
_AIR_SECONDS, _LEAST_FRAMES, _MOST_FRAMES = 1.0, 3, 200
# The driver, USB and the scheduler are not timed, and need these. Both are estimates.
_MOST_LOAD, _LEAST_SPARE_SECONDS = 0.8, 0.002


class PacedRadio(RadioWrapper):
    """Gives `radio`'s samples a read at a time, and works out when a host would finish each."""

    spare: SpareTime

    def __init__(self, derived: Derived, name: str, radio: Radio) -> None:
        super().__init__(radio)
        self.spare, self._rate_hz = SpareTime(), derived.flowgraph.radio.sample_rate_hz
        self._spec = spec = derived.radio_of(name)
        self._read_samples = TIMED_READ_SAMPLES
        if name != DESTINATION:
            most = spec.read_samples(derived.lead_samples, self._rate_hz)
            self._read_samples = max(most, spec.profile.least_buffer_samples)
        self._unsent: deque[int] = deque()
        self._finished_s = self._busy_s = self._heard_s = 0.0

    @property
    def load(self) -> float:
        """The share of one core that the node takes."""
        return self._busy_s / self._heard_s

    def __iter__(self) -> Iterator[Chunk]:
        for chunk in self._radio:
            for at in range(0, len(chunk), self._read_samples):
                samples = chunk.data[at : at + self._read_samples]
                read = Chunk(samples, chunk.time + at, chunk.gap and not at)
                began_s = time.thread_time()
                yield read
                self._finish(read, time.thread_time() - began_s)

    def transmit(self, burst: Chunk) -> None:
        self._unsent.append(burst.time)
        self._radio.transmit(burst)

    def _finish(self, read: Chunk, spent_s: float) -> None:
        self._busy_s += spent_s
        self._heard_s += len(read) / self._rate_hz
        self._finished_s = max(self._finished_s, read.end / self._rate_hz) + spent_s
        profile = self._spec.profile
        if profile.timed_transmit:  # Its driver may hold a buffer back.
            allowance_s = -profile.send_buffer_samples / self._rate_hz
        else:
            allowance_s = self._spec.jitter_s
        while self._unsent and (profile.timed_transmit or self._unsent[0] <= read.end):
            self.spare.add(self._unsent.popleft() / self._rate_hz + allowance_s - self._finished_s)


def examine_speed(derived: Derived, names: Sequence[str], num_cores: int) -> Iterator[Finding]:
    """Findings for the nodes `names`, or for all, as if they alone ran on this host."""
    every = derived.topology.node_names
    for name in names:
        if name not in every:
            raise InputError(f"--node: there is no node {name!r}; {suggestion(name, every)}")
    radios = _rehearse(derived)
    timed = {name: radios[name] for name in names or every}
    for name, radio in timed.items():
        yield _load(name, radio.load, 1, "lower radio.sample_rate_hz")
        if (spare_s := radio.spare.least_s) is not None:
            yield _spare_time(derived, name, spare_s, radio.load)
    total = sum(radio.load for radio in timed.values())
    yield _load("host", total, num_cores, "lower radio.sample_rate_hz, or use more hosts")


def _rehearse(derived: Derived) -> dict[str, PacedRadio]:
    flowgraph, view = derived.flowgraph, derived.view
    check_parts(view, portable=False)
    cycles = _AIR_SECONDS * flowgraph.radio.sample_rate_hz / flowgraph.layout.cycle_samples
    num_frames = min(max(math.ceil(cycles), _LEAST_FRAMES), _MOST_FRAMES)
    payloads = open_payloads(view, 0, num_frames)
    endpoint = Endpoint(EMULATOR, f"inproc://sdrwsn-{uuid.uuid4().hex}", {})
    radios: dict[str, PacedRadio] = {}

    def open_radio(name: str) -> Radio:
        emulated = EmulatorRadio(endpoint, name, derived.topology.num_channels(name))
        radios[name] = PacedRadio(derived, name, emulated)
        return radios[name]

    def run_node(name: str) -> None:
        sender = derived.topology.transmitters.get(name)
        if sender is None:
            blocks = *rx_blocks(view, name), Receiver(flowgraph)
            pump(open_radio(name), *blocks)
        elif sender.hop:
            relay_node(view, name, partial(open_radio, name)).run()
        else:
            SourceNode(view, name, payloads[sender.position], partial(open_radio, name)).run()

    tasks: dict[str, Callable[[], None]] = {
        name: partial(run_node, name) for name in derived.topology.node_names
    }
    num_samples = derived.duration_samples(num_frames)
    tasks[EMULATOR] = lambda: Emulator(derived, 0, endpoint).serve(num_samples)
    warm_up(flowgraph)  # As before a run on real radios.
    turns = Turns()
    with threadpool_limits(1):
        run_tasks({name: partial(turns.run, task) for name, task in tasks.items()})
    return radios


def _load(name: str, load: float, num_cores: int, advice: str) -> Finding:
    ok = load <= _MOST_LOAD * num_cores
    detail = f"{load:.2f} of {num_cores} core(s)" + ("" if ok else f"; {advice}")
    return Finding(name, "load", ok, detail, load)


def _spare_time(derived: Derived, name: str, spare_s: float, load: float) -> Finding:
    flowgraph, spec = derived.flowgraph, derived.radios[name]
    short_s = _LEAST_SPARE_SECONDS - spare_s
    if short_s <= 0:
        advice = ""
    elif load > _MOST_LOAD:  # It falls ever further behind, whatever time it is given.
        advice = "; lower radio.sample_rate_hz"
    # Twice what is lacking, since reads grow with the time allowed and take up to half of it.
    elif spec.profile.timed_transmit:
        cycle_s = flowgraph.layout.cycle_samples / flowgraph.radio.sample_rate_hz
        cycles = flowgraph.network.relay_delay_cycles + math.ceil(2 * short_s / cycle_s)
        advice = f"; set network.relay_delay_cycles = {cycles}"
    else:
        advice = f"; set radio.jitter_s = {spec.jitter_s + 2 * short_s:.2g}"
    detail = f"{1000 * spare_s:.1f} ms at least{advice}"
    return Finding(name, "spare time", short_s <= 0, detail, spare_s)
