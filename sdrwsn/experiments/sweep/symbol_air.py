"""The emulator's world at one sample a symbol: no pulses, no search for bursts, no threads."""

import math

import numpy as np

from sdrwsn._draws import noise_generator
from sdrwsn._types import Array
from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.topology import DESTINATION
from sdrwsn.emulator.world import World
from sdrwsn.phy.polyphase import phasor


class SymbolAir:
    """Carries frames over the links and carriers that a run with this `seed` has.

    The noise has the same law as that run's, but is another draw.
    """

    def __init__(self, derived: Derived, seed: int) -> None:
        self._derived, self._layout = derived, derived.flowgraph.layout
        self._world = world = World(derived, seed)
        self._noise = {
            name: noise_generator(world.label("symbol-noise", name)) for name in derived.radios
        }
        layout = self._layout
        num_symbols, step = layout.preamble + layout.symbols, layout.pulse.samples_per_symbol
        self._first_sample = layout.symbol_offset(layout.preamble_index)
        fans = [fan for fans in world.fans.values() for fan in fans.values()]
        knot_samples = min(fan.fading.knot_samples for fan in fans)
        # Links are evaluated at knots and joined by straight lines. Still ones have a single knot.
        pieces = min(math.ceil(num_symbols * step / knot_samples), num_symbols)
        self._knot_times = self._first_sample + np.linspace(0, num_symbols * step, pieces + 1)
        piece, fraction = np.divmod(np.arange(num_symbols) * pieces / num_symbols, 1)
        self._piece, self._fraction = piece.astype(int), fraction.astype(np.float32)

    def carry(self, symbols: Array, start: int) -> Array:
        """(sources, symbols) sent in the burst at sample `start`, to (branches, symbols)."""
        layout, topology = self._layout, self._derived.topology
        sending = symbols * self._carriers(start, symbols.shape[1])
        branches = []
        for hop, group in enumerate(topology.hop_names):
            time = start + hop * layout.hop_delay_samples
            branches.append(self._heard(sending, group, DESTINATION, time))
            if hop + 1 < layout.num_hops:
                heard = self._heard(sending, group, topology.hop_names[hop + 1], time)
                sending = heard * self._relay_gains(heard)
        return np.concatenate(branches) * np.float32(self._derived.amplitude)

    def _carriers(self, start: int, num_symbols: int) -> Array:
        step, first = self._layout.pulse.samples_per_symbol, start + self._first_sample
        sources = (self._world.oscillators[n] for n in self._derived.topology.groups["source"])
        return np.stack(
            [phasor(s.carrier_offset * step, num_symbols, s.phase_at(first)) for s in sources]
        )

    def _heard(self, sending: Array, senders: str, listeners: str, time: int) -> Array:
        groups, cycle = self._derived.topology.groups, time // self._layout.cycle_samples
        fans = [self._world.fans[name][listeners] for name in groups[senders]]
        # (senders, listeners, knots)
        gains = np.array(
            [fan.gains(time + self._knot_times, cycle).T for fan in fans], np.complex64
        )
        gains[self._switched_off(senders, cycle)] = 0
        gains[:, self._switched_off(listeners, cycle)] = 0
        if len(self._knot_times) == 1:
            heard = gains[..., 0].T @ sending
        else:
            slopes = np.diff(gains).take(self._piece, axis=2)
            moving = gains.take(self._piece, axis=2) + slopes * self._fraction
            heard = (moving * sending[:, None]).sum(axis=0)
        noise = np.empty((len(heard), 2 * heard.shape[1]), np.float32)
        for name, row in zip(groups[listeners], noise, strict=True):
            self._noise[name].standard_normal(dtype=np.float32, out=row)
        noise *= math.sqrt(self._derived.noise_variance / 2)
        return heard + noise.view(np.complex64)

    def _switched_off(self, group: str, cycle: int) -> list[bool]:
        names = self._derived.topology.groups[group]
        return [cycle in range(*self._derived.radios[name].off_cycles) for name in names]

    def _relay_gains(self, heard: Array) -> Array | float:
        gain = self._derived.flowgraph.network.relay_gain
        if gain != "auto":
            return gain
        # A real relay also measures the noise that the matched filter would have removed.
        out_of_band = (self._layout.pulse.samples_per_symbol - 1) * self._derived.noise_variance
        return 1 / np.sqrt(np.mean(np.abs(heard) ** 2, axis=1, keepdims=True) + out_of_band)
