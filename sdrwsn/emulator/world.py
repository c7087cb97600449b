"""The emulated world that a flowgraph and a seed describe: its links and its oscillators."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sdrwsn._draws import draw_uniform
from sdrwsn._types import Array
from sdrwsn.channel.fading import BlockFading, ClarkeFading, Fading, NoFading, TraceFading
from sdrwsn.channel.oscillator import Oscillator
from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.topology import DESTINATION, Transmitter
from sdrwsn.emulator.trace import load_trace

ECHO_DELAY_SAMPLES = 1.0
# Separate destination radios must start within half a cycle, to agree on which frame is which.
_DESTINATION_STAGGER_CYCLES = 0.4


@dataclass(frozen=True)
class Fan:
    """The links from one transmitter to one group. Arrays have an entry per listener."""

    fading: Fading
    path_gains: Array
    delays: Array
    echoes: Array
    """The gain of a second path, against the first."""

    @cached_property
    def is_dispersive(self) -> bool:
        return bool(self.delays.any() or self.echoes.any())

    def gains(self, times: Array, cycle: int) -> Array:
        return self.fading.gains(times, cycle) * self.path_gains


class Links(NamedTuple):
    """The links that one frame crosses, hop by hop, each of shape (times, listeners, senders)."""

    to_destination: list[Array]
    to_relays: list[Array]


class World:
    """Each draw has its own label, so that changing one key leaves the other draws as they were."""

    def __init__(self, derived: Derived, seed: int) -> None:
        self._derived, self._seed = derived, seed
        topology = derived.topology
        self._trace = load_trace(derived)
        self.fans = {
            sender.name: {group: self._fan(sender, group) for group in topology.audiences(sender)}
            for sender in topology.transmitters.values()
        }
        self.oscillators = {name: self._oscillator(name) for name in derived.radios}

    @property
    def knot_samples(self) -> float:
        """Every link's gains this far apart may be joined by straight lines."""
        return min(fan.fading.knot_samples for fans in self.fans.values() for fan in fans.values())

    def links(self, start: int, offsets: Array) -> Links:
        """For the frame that the sources send at `start`, at `offsets` into each hop's burst."""
        groups, links = self._derived.topology.hop_names, Links([], [])
        for hop, senders in enumerate(groups):
            time = start + hop * self._derived.flowgraph.layout.hop_delay_samples
            links.to_destination.append(self._between(senders, DESTINATION, time, offsets))
            if hop + 1 < len(groups):
                links.to_relays.append(self._between(senders, groups[hop + 1], time, offsets))
        return links

    def label(self, purpose: str, name: str) -> str:
        return f"{self._seed}/{purpose}/{name}"

    def radio_of(self, name: str) -> str:
        """The name under which the draws for a node's or an antenna's radio are made."""
        shares = not self._derived.flowgraph.network.separate_destinations
        return DESTINATION if shares and name in self._derived.topology.antennas else name

    def _between(self, senders: str, listeners: str, time: int, offsets: Array) -> Array:
        """A radio that is switched off has links of zero."""
        groups, radios = self._derived.topology.groups, self._derived.radios
        cycle, times = time // self._derived.flowgraph.layout.cycle_samples, time + offsets
        gains = np.zeros((len(times), len(groups[listeners]), len(groups[senders])), complex)
        for column, name in enumerate(groups[senders]):
            if cycle not in range(*radios[name].off_cycles):
                gains[..., column] = self.fans[name][listeners].gains(times, cycle)
        for row, name in enumerate(groups[listeners]):
            if cycle in range(*radios[name].off_cycles):
                gains[:, row] = 0
        return gains

    def _fan(self, sender: Transmitter, group: str) -> Fan:
        channel = self._derived.flowgraph.channel
        listeners = self._derived.topology.groups[group]
        name = f"{sender.name}>{group}"
        links = [self._derived.link(sender.name, listener) for listener in listeners]
        spread, echo_turns = draw_uniform(self.label("paths", name), 2, len(listeners))
        delays = [
            channel.max_delay_samples * share if delay is None else delay
            for (_, delay), share in zip(links, spread, strict=True)
        ]
        echo = 0.0 if channel.multipath_db is None else 10 ** (channel.multipath_db / 20)
        return Fan(
            self._fading(sender, group, self.label("fading", name), len(listeners)),
            np.array([10 ** (gain_db / 20) for gain_db, _ in links]) / math.hypot(1, echo),
            np.array(delays),
            echo * np.exp(2j * np.pi * echo_turns),
        )

    def _fading(self, sender: Transmitter, group: str, label: str, count: int) -> Fading:
        flowgraph = self._derived.flowgraph
        channel = flowgraph.channel
        if channel.fading == "none":
            return NoFading(label, count)
        if channel.fading == "clarke":
            return ClarkeFading(label, count, channel.doppler / flowgraph.frame.samples_per_symbol)
        link = (self._derived.topology.hop_names[sender.hop], group)
        if self._trace is not None and link == (channel.trace_from, channel.trace_to):
            rate_hz = channel.trace_rate_hz
            samples_per_row = rate_hz and flowgraph.radio.sample_rate_hz / rate_hz
            return TraceFading(self._trace[:, :count, sender.position], samples_per_row)
        return BlockFading(label, count)

    def _oscillator(self, name: str) -> Oscillator:
        flowgraph, spec = self._derived.flowgraph, self._derived.radios[name]
        label = self.label("oscillator", self.radio_of(name))
        ppm_share, start_share, phase, cfo_share = draw_uniform(label, 4).tolist()
        offset = 0.0
        if name in self._derived.topology.groups["source"]:
            cfo = flowgraph.channel.source_cfo * (2 * cfo_share - 1)
            offset = cfo / flowgraph.frame.samples_per_symbol
        if flowgraph.network.sync == "shared":
            # A fixed phase would be no different from a link's; with phase noise it shows.
            return Oscillator(carrier_offset=offset, phase=phase if spec.linewidth_hz else 0.0)

        ppm = spec.ppm * (2 * ppm_share - 1) if spec.exact_ppm is None else spec.exact_ppm
        start_cycles = spec.start_cycles * start_share
        if name in self._derived.topology.antennas:
            stagger = min(spec.start_cycles, _DESTINATION_STAGGER_CYCLES)
            common = float(draw_uniform(self.label("start", DESTINATION), 1)[0])
            start_cycles = (spec.start_cycles - stagger) * common + stagger * start_share
        offset += 1e-6 * ppm * self._derived.frequency_hz / flowgraph.radio.sample_rate_hz
        return Oscillator(1e-6 * ppm, start_cycles * flowgraph.layout.cycle_samples, offset, phase)
