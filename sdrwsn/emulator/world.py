"""The emulated world that a flowgraph and a seed describe: its links and its oscillators."""

import cmath
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sdrwsn._draws import draw_complex_normals, draw_uniform
from sdrwsn._types import Array
from sdrwsn.channel.fading import (
    BlockFading,
    ClarkeFading,
    Fading,
    NoFading,
    RicianFading,
    TraceFading,
)
from sdrwsn.channel.multipath import FLAT
from sdrwsn.channel.oscillator import Oscillator
from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.links import LinkSpec, longest_paths
from sdrwsn.config.topology import DESTINATION, Transmitter
from sdrwsn.emulator.fan import Fan, Tap
from sdrwsn.emulator.trace import load_trace

# Separate destination radios must start within half a cycle, to agree on which frame is which.
_DESTINATION_STAGGER_CYCLES = 0.4


class Links(NamedTuple):
    """The links that one frame crosses, hop by hop, each of shape (..., listeners, senders).

    They include each sender's `tx_power_db`, so that every sender counts as one of unit power.
    """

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
        return min(fan.knot_samples for fans in self.fans.values() for fan in fans.values())

    @cached_property
    def longest_paths_samples(self) -> tuple[float, ...]:
        """For each hop, the delay of the longest path from a source to the destination."""
        topology = self._derived.topology
        delays = {
            (sender, listener): delay
            for sender, fans in self.fans.items()
            for group, fan in fans.items()
            for listener, delay in zip(topology.groups[group], fan.longest_delays, strict=True)
        }
        return longest_paths(topology, lambda sender, listener: delays[sender, listener])

    def links(self, start: int, offsets: Array, frequencies: Array | None = None) -> Links:
        """For the frame that the sources send at `start`, at `offsets` into each hop's burst.

        The first axis is the offsets. Any `frequencies`, in cycles per sample, are a second.
        """
        groups, links = self._derived.topology.hop_names, Links([], [])
        for hop, senders in enumerate(groups):
            time = start + hop * self._derived.flowgraph.layout.hop_delay_samples
            where = (time, offsets, frequencies)
            links.to_destination.append(self._between(senders, DESTINATION, *where))
            if hop + 1 < len(groups):
                links.to_relays.append(self._between(senders, groups[hop + 1], *where))
        return links

    def gain_db(self, sender: str, listener: str) -> float:
        """A link's mean gain, with its shadowing: one normal draw for both directions."""
        gain_db = self._derived.links[sender, listener].gain_db
        if spread_db := self._derived.flowgraph.channel.shadowing_db:
            ends = "&".join(sorted(map(self.radio_of, (sender, listener))))
            drawn = draw_complex_normals([self.label("shadowing", ends)], 1).item()
            gain_db += spread_db * math.sqrt(2) * drawn.real
        return gain_db

    def label(self, purpose: str, name: str) -> str:
        return f"{self._seed}/{purpose}/{name}"

    def radio_of(self, name: str) -> str:
        """The name under which the draws for a node's or an antenna's radio are made."""
        shares = not self._derived.flowgraph.network.separate_destinations
        return DESTINATION if shares and name in self._derived.topology.antennas else name

    def _between(
        self, senders: str, listeners: str, time: int, offsets: Array, frequencies: Array | None
    ) -> Array:
        """A radio that is switched off has links of zero."""
        groups, radios = self._derived.topology.groups, self._derived.radios
        cycle, times = time // self._derived.flowgraph.layout.cycle_samples, time + offsets
        parts = (len(times),) if frequencies is None else (len(times), len(frequencies))
        gains = np.zeros((*parts, len(groups[listeners]), len(groups[senders])), complex)
        for column, name in enumerate(groups[senders]):
            if cycle in range(*radios[name].off_cycles):
                continue
            fan = self.fans[name][listeners]
            if frequencies is None:
                gains[..., column] = fan.gains(times, cycle)
            else:
                gains[..., column] = fan.frequency_responses(times, cycle, frequencies)
            if power_db := self._derived.tx_powers_db[name]:
                gains[..., column] *= 10 ** (power_db / 20)
        for row, name in enumerate(groups[listeners]):
            if cycle in range(*radios[name].off_cycles):
                gains[..., row, :] = 0
        return gains

    def _fan(self, sender: Transmitter, group: str) -> Fan:
        name, listeners = f"{sender.name}>{group}", self._derived.topology.groups[group]
        links = [self._derived.links[sender.name, listener] for listener in listeners]
        common = self._common_fading(sender, group, name, len(links))
        num_taps = max(len(link.profile.powers) for link in links)
        draws = draw_uniform(self.label("paths", name), num_taps, len(links))
        taps = [
            self._taps(link, drawn, fade_as_one=common is not None or link.fades_as_one)
            for link, drawn in zip(links, draws.T, strict=True)
        ]
        num_fadings = 1 + max(tap.fading for link in taps for tap in link)
        return Fan(
            [common] if common else self._tap_fadings(name, links, num_fadings),
            np.array([10 ** (self.gain_db(sender.name, listener) / 20) for listener in listeners]),
            taps,
            # Release 0.1.0 trimmed its delays and echoes, and a seed must give what it gave there.
            trimmed=all(link.profile == FLAT or link.fades_as_one for link in links),
        )

    def _taps(self, link: LinkSpec, drawn: Array, *, fade_as_one: bool) -> list[Tap]:
        """`drawn` gives the link's delay, and then the fixed phase of each tap after the first."""
        flowgraph, taps = self._derived.flowgraph, []
        delay = link.delay_samples
        if delay is None:
            delay = flowgraph.channel.max_delay_samples * float(drawn[0])
        for index, (delay_s, power) in enumerate(zip(*link.profile, strict=True)):
            weight = cmath.rect(math.sqrt(power), 2 * math.pi * drawn[index] if index else 0)
            late = delay + delay_s * flowgraph.radio.sample_rate_hz
            taps.append(Tap(late, weight, 0 if fade_as_one else index))
        return taps

    def _common_fading(
        self, sender: Transmitter, group: str, name: str, count: int
    ) -> Fading | None:
        """The gain that all of a link's taps follow, where they do not fade by chance."""
        flowgraph = self._derived.flowgraph
        channel = flowgraph.channel
        if channel.fading == "none":
            return NoFading(self.label("fading", name), count)
        link = (self._derived.topology.hop_names[sender.hop], group)
        if self._trace is not None and link == (channel.trace_from, channel.trace_to):
            rate_hz = channel.trace_rate_hz
            samples_per_row = rate_hz and flowgraph.radio.sample_rate_hz / rate_hz
            return TraceFading(self._trace[:, :count, sender.position], samples_per_row)
        return None

    def _tap_fadings(self, name: str, links: Sequence[LinkSpec], num_taps: int) -> list[Fading]:
        flowgraph = self._derived.flowgraph
        doppler = flowgraph.channel.doppler / flowgraph.frame.samples_per_symbol
        purposes = ["fading", *(f"fading-tap-{index}" for index in range(1, num_taps))]
        fadings: list[Fading] = [
            ClarkeFading(label, len(links), doppler)
            if flowgraph.channel.fading == "clarke"
            else BlockFading(label, len(links))
            for label in (self.label(purpose, name) for purpose in purposes)
        ]
        k_factors = np.array(
            [0 if link.rician_k_db is None else 10 ** (link.rician_k_db / 10) for link in links]
        )
        if k_factors.any():
            fadings[0] = RicianFading(self.label("line-of-sight", name), fadings[0], k_factors)
        return fadings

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
