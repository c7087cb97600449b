"""The emulator's world at one sample a symbol: no pulses, no search for bursts, no threads."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from sdrwsn._draws import noise_generator
from sdrwsn._types import Array
from sdrwsn.channel.relaying import automatic_gain
from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.topology import DESTINATION
from sdrwsn.emulator.world import World
from sdrwsn.nodes.decoding import Decoder
from sdrwsn.phy.polyphase import phasor


class SymbolAir:
    """Carries frames over the links and carriers that a run with this `seed` has.

    It applies the equations of `channel.relaying` to the samples themselves. The noise has the same
    law as that run's, but is another draw. `note_senders` is told which decoding relays
    forwarded each frame, as `Decoders.set_senders` takes that.
    """

    def __init__(
        self,
        derived: Derived,
        seed: int,
        note_senders: Callable[[int, int], object] = lambda *_: None,
    ) -> None:
        self._decoders = {name: Decoder(derived.view) for name in derived.decoding_relays}
        self._amplifies = {
            group: np.array([[name not in self._decoders] for name in names], np.float32)
            for group, names in derived.topology.groups.items()
        }
        self._note_senders = note_senders
        self._derived, self._layout = derived, derived.flowgraph.layout
        self._world = world = World(derived, seed)
        self._noise = {
            name: noise_generator(world.label("symbol-noise", name)) for name in derived.radios
        }
        layout = self._layout
        num_symbols, step = layout.preamble + layout.symbols, layout.pulse.samples_per_symbol
        self._first_sample = layout.symbol_offset(layout.preamble_index)
        # Links are evaluated at knots and joined by straight lines. Still ones have a single knot.
        pieces = min(math.ceil(num_symbols * step / world.knot_samples), num_symbols)
        self._knot_times = self._first_sample + np.linspace(0, num_symbols * step, pieces + 1)
        piece, fraction = np.divmod(np.arange(num_symbols) * pieces / num_symbols, 1)
        self._piece, self._fraction = piece.astype(int), fraction.astype(np.float32)
        self.energy = 0.0
        """What the nodes of that run would have spent on the frames carried so far."""

    def carry(self, symbols: Array, start: int) -> Array:
        """(sources, symbols) sent in the burst at sample `start`, to (branches, symbols)."""
        links = self._world.links(start, self._knot_times)
        sent = [symbols * self._carriers(start, symbols.shape[1])]
        self._spend("source", sent[0], 0.0)
        forwarded: list[bool] = []
        for group, gains in zip(self._derived.topology.hop_names[1:], links.to_relays, strict=True):
            heard = self._heard(group, gains, sent[-1])
            relay_gains = self._relay_gains(heard) * self._amplifies[group]
            sent.append(heard * relay_gains)
            forwarded += self._decode(group, heard, sent[-1])
            self._spend(group, sent[-1], relay_gains)
        if forwarded:
            self._note_senders(start, sum(has << bit for bit, has in enumerate(forwarded)))
        branches = [
            self._heard(DESTINATION, gains, sending)
            for gains, sending in zip(links.to_destination, sent, strict=True)
        ]
        return np.concatenate(branches) * np.float32(self._derived.amplitude)

    def _spend(self, group: str, sending: Array, relay_gains: Array | float) -> None:
        """Each node also sends pilots, and a relay forwards the noise beside the signal's band."""
        layout, derived = self._layout, self._derived
        beside = (layout.pulse.samples_per_symbol - 1) * derived.noise_variance * sending.shape[1]
        own = np.vecdot(sending, sending).real
        energies = np.where(own, own + layout.pilots + beside * np.ravel(relay_gains) ** 2, 0)
        for name, energy in zip(derived.topology.groups[group], energies.tolist(), strict=True):
            self.energy += energy * 10 ** (derived.tx_powers_db[name] / 10)

    def _decode(self, group: str, heard: Array, sending: Array) -> Iterator[bool]:
        """Put each decoding relay's copy in its row of `sending`, and say whether it has one."""
        for row, name in enumerate(self._derived.topology.groups[group]):
            if name in self._decoders:
                copy = self._decoders[name].forward_symbols(heard[row])
                sending[row] = 0 if copy is None else copy
                yield copy is not None

    def _carriers(self, start: int, num_symbols: int) -> Array:
        step, first = self._layout.pulse.samples_per_symbol, start + self._first_sample
        sources = (self._world.oscillators[n] for n in self._derived.topology.groups["source"])
        return np.stack(
            [phasor(s.carrier_offset * step, num_symbols, s.phase_at(first)) for s in sources]
        )

    def _heard(self, listeners: str, links: Array, sending: Array) -> Array:
        gains = np.ascontiguousarray(links.T, np.complex64)  # (senders, listeners, knots)
        if len(self._knot_times) == 1:
            heard = gains[..., 0].T @ sending
        else:
            slopes = np.diff(gains).take(self._piece, axis=2)
            moving = gains.take(self._piece, axis=2) + slopes * self._fraction
            heard = (moving * sending[:, None]).sum(axis=0)
        noise = np.empty((len(heard), 2 * heard.shape[1]), np.float32)
        for name, row in zip(self._derived.topology.groups[listeners], noise, strict=True):
            self._noise[name].standard_normal(dtype=np.float32, out=row)
        noise *= math.sqrt(self._derived.noise_variance / 2)
        return heard + noise.view(np.complex64)

    def _relay_gains(self, heard: Array) -> Array | float:
        gain = self._derived.flowgraph.network.relay_gain
        if gain != "auto":
            return gain
        power = np.mean(np.abs(heard) ** 2, axis=1, keepdims=True)
        step = self._layout.pulse.samples_per_symbol
        return automatic_gain(power, self._derived.noise_variance, step)
