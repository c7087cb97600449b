"""What decoding relays sent, as far as the true channel depends on it.

Whether a relay's CRC held depends on its noise, which a capture does not keep. But with the links
known, each set of silent relays predicts the pilots and known symbols of every slot, and the
likeliest set is taken. It can be wrong only about a relay whose part in them is lost in the noise.
"""

import math
from collections import defaultdict
from functools import cached_property
from typing import TypeAlias

import numpy as np

from sdrwsn._types import Array
from sdrwsn.blocks.records import Record
from sdrwsn.channel.relaying import Mixture, transmissions
from sdrwsn.config.flowgraph import Derived
from sdrwsn.emulator.world import Links, World
from sdrwsn.sync.frequency import strongest_frequency

Copies: TypeAlias = dict[tuple[int, int], Array]
"""By hop and position: the c of `channel.relaying`, for each part of a burst."""

# Frames share one integer, with a bit for each relay, so that a run of days stays small.
_FRAMES_PER_WORD = 512
_LEAST_POINTS = 16  # For the frequency of a link that moves only a little.


class Decoders:
    """Frames are named by their `start`. A set of relays is a number, with a bit for each."""

    def __init__(self, derived: Derived, world: World, late_samples: float) -> None:
        self._derived, self._world = derived, world
        self._layout = layout = derived.layout
        self._places = [derived.topology.transmitters[name][1:] for name in derived.decoding_relays]
        self._first = late_samples + layout.symbol_offset(layout.preamble_index)
        self._step = layout.pulse.samples_per_symbol
        self._middle = self._first + self._step * (len(layout.known_symbols) - 1) / 2
        self._carrier = world.oscillators["source-1"].carrier_offset
        self._words: defaultdict[int, int] = defaultdict(int)
        self._open: dict[int, tuple[Links, list[Mixture], Array]] = {}

    def set_senders(self, start: int, senders: int) -> None:
        word, shift = self._place_of(start)
        self._words[word] ^= (self._senders(start) ^ senders) << shift

    def note(self, start: int, slot: Record) -> None:
        """Weigh one of the destination's slots. Until then, a frame's relays count as silent."""
        layout, hop = self._layout, int(slot["hop"])
        if slot["damaged"] or hop < self._places[0][0]:
            return
        if start not in self._open:
            oldest = start - layout.pipeline_samples - layout.cycle_samples
            self._open = {time: frame for time, frame in self._open.items() if time >= oldest}
            self._open[start] = self._predictions(start)
        links, sent, misfits = self._open[start]
        symbols = slot["symbols"] / self._derived.amplitude
        first = int(slot["radio"]) * symbols.shape[1]
        gains = links.to_destination[hop][0, first : first + symbols.shape[1]]

        known, heard = layout.known_symbols[:, 0], sent[hop].through(gains)
        times = start + self._first + self._step * np.arange(len(known))
        word = known * np.exp(2j * np.pi * self._carrier * times)
        fit = word.conj() @ symbols[layout.preamble_index :][: len(known)] / len(known)
        noise = 1 + np.sum(abs(heard.from_noise) ** 2, axis=-1)
        misfits += len(known) * np.sum(abs(fit - heard.from_sources[..., 0]) ** 2 / noise, axis=-1)

        # Pilots tell apart sets whose copies add up alike. Other relays always send theirs.
        sending = np.ones((len(misfits), layout.transmitters[hop]))
        for bit, (own_hop, position) in enumerate(self._places):
            if own_hop == hop:
                sending[:, position] = self._sets[:, bit]
        each = layout.pilot_symbols[hop].T[:, :, None] * gains.T[:, None]
        errors = np.tensordot(sending, each, 1) - symbols[: layout.pilots]
        misfits += np.sum(abs(errors) ** 2, axis=(1, 2))
        self.set_senders(start, int(misfits.argmin()))

    def copies(self, start: int, times: Array) -> Copies:
        """At `times` into the burst."""
        if not self._places:
            return {}
        senders = self._senders(start)
        sent = np.array([senders >> bit & 1 for bit in range(len(self._places))], complex)
        sent *= self._against_carrier(start)
        offsets = self._offsets(start, sent)
        return self._turned(sent, offsets, times)

    @cached_property
    def _sets(self) -> Array:
        """(sets, relays)."""
        return np.arange(2 ** len(self._places))[:, None] >> np.arange(len(self._places)) & 1

    def _place_of(self, start: int) -> tuple[int, int]:
        word, frame = divmod(start // self._layout.cycle_samples, _FRAMES_PER_WORD)
        return word, frame * len(self._places)

    def _senders(self, start: int) -> int:
        word, shift = self._place_of(start)
        return self._words.get(word, 0) >> shift & (2 ** len(self._places) - 1)

    def _against_carrier(self, start: int) -> complex:
        """A copy is on the source's carrier, but has zero phase amid the known symbols."""
        return complex(np.exp(-2j * np.pi * self._carrier * (start + self._middle)))

    def _predictions(self, start: int) -> tuple[Links, list[Mixture], Array]:
        """The links amid the known symbols; and for each set, what is sent and its misfit."""
        links, count = self._world.links(start, np.array([self._middle])), len(self._sets)
        copies = dict(zip(self._places, self._sets.T * self._against_carrier(start), strict=True))
        repeated = [gains.repeat(count, axis=0) for gains in links.to_relays]
        return links, self._sent(repeated, copies, one_burst=False), np.zeros(count)

    def _offsets(self, start: int, sent: Array) -> Array:
        """A relay takes the turning of its own moving channel for an offset, and passes it on."""
        layout, offsets = self._layout, np.zeros(len(sent))
        span = self._step * (layout.preamble + layout.symbols)
        if not self._derived.max_cfo or not (knots := span / self._world.knot_samples):
            return offsets
        count = max(_LEAST_POINTS, math.ceil(knots))
        times = self._first + span * (np.arange(count) + 0.5) / count
        links = self._world.links(start, times).to_relays
        for bit, (hop, position) in enumerate(self._places):
            before = self._sent(links[: hop - 1], self._turned(sent, offsets, times))[-1]
            heard = before.through(links[hop - 1]).from_sources[:, position, 0]
            offsets[bit] = strongest_frequency(heard) * count / span
        return offsets

    def _turned(self, sent: Array, offsets: Array, times: Array) -> Copies:
        turns = np.exp(2j * np.pi * np.outer(offsets, times - self._middle))
        return dict(zip(self._places, sent[:, None] * turns, strict=True))

    def _sent(self, links: list[Array], copies: Copies, *, one_burst: bool = True) -> list[Mixture]:
        return transmissions(
            1,
            links,
            self._derived.network.relay_gain,
            noise_variance=self._derived.noise_variance,
            samples_per_symbol=self._step,
            copies=copies,
            one_burst=one_burst,
        )
