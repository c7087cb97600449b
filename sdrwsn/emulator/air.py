"""The shared channel on virtual time: bursts in, every node's samples out. No sockets here."""

import math
from collections import Counter

import numpy as np

from sdrwsn.channel.kernels import add_convolved, superpose
from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.topology import DESTINATION
from sdrwsn.emulator.fan import Fan
from sdrwsn.emulator.transceivers import EmulatedRadio, SampleLoss
from sdrwsn.emulator.world import World
from sdrwsn.stream.chunk import Chunk, Port

_BURST = Port.iq()
# A radio on its own clock resamples the air, with a filter that reaches 12 samples back.
_HISTORY_SAMPLES = 32
# The air is held in memory up to the end of the last burst, so a peer may not send too far ahead.
_EXTRA_HORIZON_SAMPLES = 2**20


class _Medium:
    """The sum of all bursts at one group's antennas, from true time `start` on."""

    def __init__(self, num_listeners: int, start: int) -> None:
        self.samples = np.zeros((num_listeners, 0), np.complex64)
        self.start = self._needed_from = start

    def reserve(self, end: int) -> None:
        if end > self.start + self.samples.shape[1]:
            kept = self.samples[:, self._needed_from - self.start :]
            self.start = self._needed_from
            self.samples = np.zeros((len(kept), 2 * (end - self.start)), np.complex64)
            self.samples[:, : kept.shape[1]] = kept

    def add(self, row: int, signal: Chunk) -> None:
        self.reserve(signal.end)
        self.samples[row, signal.time - self.start : signal.end - self.start] += signal.data

    def release(self, before: int) -> None:
        self._needed_from = max(self._needed_from, before)


class Air:
    def __init__(self, derived: Derived, seed: int, start_time: int = 0) -> None:
        self._topology = topology = derived.topology
        self._cycle_samples = derived.flowgraph.layout.cycle_samples
        self._world = world = World(derived, seed)
        self._radios = {name: EmulatedRadio(derived, world, name) for name in derived.radios}
        heard = {group for fans in world.fans.values() for group in fans}
        self._media = {
            group: _Medium(len(topology.groups[group]), start_time) for group in sorted(heard)
        }
        self._antennas: dict[str, tuple[str, ...]] = {
            name: (name,) for name in topology.transmitters
        }
        self._antennas[DESTINATION] = topology.antennas
        self._losses = {
            node: SampleLoss(derived, world.label("loss", node), antennas[0], start_time)
            for node, antennas in self._antennas.items()
        }
        self._places = {
            name: (group, row)
            for group, names in topology.groups.items()
            for row, name in enumerate(names)
        }
        self._delivered = {
            node: min(self._radios[name].heard_until(start_time) for name in antennas)
            for node, antennas in self._antennas.items()
        }
        self._horizon = derived.lead_samples + 4 * self._cycle_samples + _EXTRA_HORIZON_SAMPLES
        self.time = start_time
        """True time up to which the air has been heard."""
        self.late_bursts: Counter[str] = Counter()

    def objection(self, node: str, burst: Chunk) -> str | None:
        """Why `burst`, which came from outside, cannot go on the air."""
        if node not in self._topology.transmitters:
            return "it is not a transmitter"
        if not _BURST.carries(burst.data) or not len(burst):
            return f"a burst must be {_BURST}, not {len(burst)} of {Port.of(burst.data)}"
        if burst.end > self._delivered[node] + self._horizon:
            return "its burst lies too far in the future"
        if not np.vdot(burst.data, burst.data).real < 1e15:
            return "its burst holds NaN, or values far past full scale"
        return None

    def transmit(self, node: str, burst: Chunk) -> None:
        """Put `burst`, of shape (n, 1) and in the node's own time, on the air."""
        local_time = burst.time + self._losses[node].uncounted
        sent = self._radios[node].send(np.array(burst.data[:, 0]), local_time)
        if sent is None:
            return
        if sent.time < self.time:
            self.late_bursts[node] += 1
            return
        cycle = (sent.time + len(sent) // 2) // self._cycle_samples
        for group, fan in self._world.fans[node].items():
            spread = _spread_flat if fan.is_flat else _spread_dispersive
            spread(sent, cycle, fan, self._media[group])
        if (leak := self._radios[node].leak_gain) and self._topology.num_channels(node):
            group, row = self._places[node]
            self._media[group].add(row, sent.with_data(leak * sent.data))

    def advance(self, time: int) -> dict[str, list[Chunk]]:
        """Move on to true `time`, and give what each node has received meanwhile."""
        self.time = time
        for medium in self._media.values():
            medium.reserve(time)
        received = {node: self._receive(node) for node in self._antennas}
        oldest = dict.fromkeys(self._media, time)
        for node, antennas in self._antennas.items():
            for antenna in antennas:
                unheard = self._radios[antenna].arrival(self._delivered[node])
                if (group := self._places[antenna][0]) in oldest:
                    oldest[group] = min(oldest[group], math.floor(unheard))
        for group, medium in self._media.items():
            medium.release(oldest[group] - _HISTORY_SAMPLES)
        return received

    def _receive(self, node: str) -> list[Chunk]:
        antennas, first = self._antennas[node], self._delivered[node]
        count = min(self._radios[name].heard_until(self.time) for name in antennas) - first
        if count <= 0:
            return []
        self._delivered[node] += count
        samples = Port.iq(self._topology.num_channels(node)).empty(count)
        if samples.shape[1] == 0:
            return [Chunk(samples, first)]
        for column, name in enumerate(antennas):
            group, row = self._places[name]
            medium = self._media[group]
            heard = self._radios[name].receive(medium.samples[row], medium.start, first, count)
            samples[:, column] = heard
        return list(self._losses[node].apply(Chunk(samples, first)))


def warm_up_air(derived: Derived) -> None:
    """Load or compile the kernels now: radios on the wall clock would not wait for that."""
    air, layout = Air(derived, 0), derived.flowgraph.layout
    for name in derived.topology.transmitters:
        air.transmit(name, Chunk(np.zeros((layout.burst_samples, 1), np.complex64), 0))
    air.advance(2 * layout.cycle_samples)


def _spread_flat(sent: Chunk, cycle: int, fan: Fan, medium: _Medium) -> None:
    num_pieces = max(1, math.ceil(len(sent) / fan.knot_samples))
    gains = fan.gains(sent.time + len(sent) / num_pieces * np.arange(num_pieces + 1), cycle)
    medium.reserve(sent.end)
    superpose(medium.samples, sent.time - medium.start, sent.data, gains.astype(np.complex64))


def _spread_dispersive(sent: Chunk, cycle: int, fan: Fan, medium: _Medium) -> None:
    """A burst that is only just on time loses the part of its precursor that is already past."""
    start, end = fan.extent[0], len(sent) + fan.extent[1]
    num_pieces = max(1, math.ceil((end - start) / fan.knot_samples))
    knots = np.linspace(start, end, num_pieces + 1)
    responses = np.ascontiguousarray(fan.impulse_responses(sent.time + knots, cycle), np.complex64)
    medium.reserve(sent.time + end)
    first_lag = int(fan.lags[0])
    first = sent.time + first_lag - medium.start
    add_convolved(medium.samples, first, sent.data, responses, knots - first_lag)
