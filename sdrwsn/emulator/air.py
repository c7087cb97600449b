"""The shared channel on virtual time: bursts in, every node's samples out. No sockets here."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator

import numpy as np

from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.topology import DESTINATION
from sdrwsn.emulator.medium import Medium, Sent, propagate
from sdrwsn.emulator.stages import Signal, Stage
from sdrwsn.emulator.transceivers import EmulatedRadio, SampleLoss
from sdrwsn.emulator.world import World
from sdrwsn.stream.chunk import Chunk, Port

_BURST = Port.iq()
# A radio on its own clock resamples the air, with a filter that reaches 12 samples back.
_HISTORY_SAMPLES = 32
# Bursts are held in memory until they have been heard, so a peer may not send too far ahead.
_EXTRA_HORIZON_SAMPLES = 2**20


class Air:
    """For the groups of a `stage`, or else for all."""

    def __init__(
        self, derived: Derived, seed: int, start_time: int = 0, stage: Stage | None = None
    ) -> None:
        self._topology = topology = derived.topology
        self._stage = stage or Stage(topology.groups)
        self._cycle_samples = derived.flowgraph.layout.cycle_samples
        self._world = world = World(derived, seed)
        names = [name for group in self._stage.groups for name in topology.groups[group]]
        self.transmitters = [name for name in names if name in topology.transmitters]
        self._radios = {name: EmulatedRadio(derived, world, name) for name in names}
        self._media = {name: Medium() for name in names if topology.num_channels(name)}
        self._leaving: defaultdict[tuple[int, int], list[tuple[str, Chunk]]] = defaultdict(list)
        """By hop and cycle, the bursts since the last step, each with its sender."""
        self._busy_until = dict.fromkeys(self.transmitters, start_time)
        """When each node's bursts so far would end, if they were sent one after another."""
        # The destination is first, so that it can work while the others' samples are made.
        self._antennas = (
            {DESTINATION: topology.antennas} if DESTINATION in self._stage.groups else {}
        )
        self._antennas |= {name: (name,) for name in self.transmitters}
        self._losses = {
            node: SampleLoss(derived, world.label("loss", node), antennas[0], start_time)
            for node, antennas in self._antennas.items()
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
        if self._busy_until[node] > self.time + 2 * self._horizon:
            return "it sends more than the air can carry"
        if not np.vdot(burst.data, burst.data).real < 1e15:
            return "its burst holds NaN, or values far past full scale"
        return None

    def transmit(self, node: str, burst: Chunk) -> None:
        """Put `burst`, of shape (n, 1) and in the node's own time, on the air.

        It is not copied, so it must stay as it is.
        """
        local_time = burst.time + self._losses[node].uncounted
        sent = self._radios[node].send(np.ascontiguousarray(burst.data[:, 0]), local_time)
        if sent is None:
            return
        if sent.time < self.time:
            self.late_bursts[node] += 1
            return
        count = len(sent.data)
        cycle = (sent.time + count // 2) // self._cycle_samples
        self._leaving[self._topology.transmitters[node].hop, cycle].append((node, sent))
        self._busy_until[node] = max(self._busy_until[node], self.time) + count
        if (leak := self._radios[node].leak_gain) and node in self._media:
            self._media[node].add(leak * sent.data, sent.time)

    def advance(self, time: int) -> dict[str, list[Chunk]]:
        """Move on to true `time`, and give what each node has received meanwhile."""
        return dict(self.step(time))

    def step(self, time: int) -> Iterator[tuple[str, list[Chunk]]]:
        """As `advance`, a node at a time, so that its samples are used while they are in the cache.

        What is transmitted meanwhile belongs to the next step.
        """
        self.time = time
        for group, heard in self._stage.exchange(list(self._signals())):
            for name, samples in zip(self._topology.groups[group], heard.data, strict=True):
                if name in self._media:
                    self._media[name].add(samples, heard.time)
        for node in self._antennas:
            yield node, self._receive(node)

    def _signals(self) -> Iterator[Signal]:
        """In a fixed order, which fixes the rounding, however the bursts came."""
        for hop, cycle in sorted(self._leaving):
            audiences: defaultdict[str, list[Sent]] = defaultdict(list)
            for node, burst in sorted(self._leaving.pop((hop, cycle)), key=lambda each: each[0]):
                for group, fan in self._world.fans[node].items():
                    audiences[group].append(Sent(burst, fan))
            for group, sent in audiences.items():
                yield Signal(group, Chunk(*propagate(sent, cycle)))

    def _receive(self, node: str) -> list[Chunk]:
        antennas, first = self._antennas[node], self._delivered[node]
        count = min(self._radios[name].heard_until(self.time) for name in antennas) - first
        if count <= 0:
            return []
        self._delivered[node] += count
        if not self._topology.num_channels(node):
            return [Chunk(Port.iq(0).empty(count), first)]
        columns = []
        for name in antennas:
            radio, medium = self._radios[name], self._media[name]
            columns.append(radio.receive(medium, first, count))
            medium.release(math.floor(radio.arrival(first + count)) - _HISTORY_SAMPLES)
        samples = np.stack(columns, axis=1) if len(columns) > 1 else columns[0]
        samples.flags.writeable = False  # As if from a socket, which saves the node a copy.
        samples = samples.reshape(count, -1)
        return list(self._losses[node].apply(Chunk(samples, first)))


def warm_up_air(derived: Derived) -> None:
    """Load or compile the kernels now: radios on the wall clock would not wait for that."""
    air, layout = Air(derived, 0), derived.flowgraph.layout
    for name in derived.topology.transmitters:
        air.transmit(name, Chunk(np.zeros((layout.burst_samples, 1), np.complex64), 0))
    air.advance(2 * layout.cycle_samples)
