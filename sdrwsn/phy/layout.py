"""Where everything lies on the air: fields in a burst, bursts in slots, slots in a cycle."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Protocol, TypeAlias

import numpy as np

from sdrwsn._errors import InputError
from sdrwsn._types import Array
from sdrwsn.phy.coding import TAIL_BITS
from sdrwsn.phy.constellation import CONSTELLATIONS, Constellation
from sdrwsn.phy.packet import payload_capacity, sequence_bits
from sdrwsn.phy.pulse import Pulse
from sdrwsn.phy.qpsk import qpsk_modulate

PILOT_GAP_SYMBOLS = 6
"""Silence after the pilots, in the middle of which a relay switches to forwarding."""
MAX_SPREAD_SYMBOLS = 24
"""The longest channel, from source to destination, that the receiver equalises."""
# What the synchroniser keeps round a burst holds this many, and some drift.
_MAX_TAIL_SYMBOLS = 16
# The longest round trip that drivers' users report is 160 samples, for a B210 at 23 MS/s.
_LEAST_SEARCH_SAMPLES = 256


@dataclass(frozen=True)
class Layout:
    """A network's use of the air. Get one from `Flowgraph.layout`.

    Hop 0 is the sources' transmission and hop i that of relay group i; hop i uses slot i of each
    cycle. Lengths are in symbols unless their name says samples.
    """

    num_sources: int = 1
    relay_groups: tuple[int, ...] = ()
    num_antennas: int = 1
    symbols: int = 1000
    training: int = 100
    preamble: int = 32
    pilots: int = 32
    guard: int = 16
    beacon: int = 0
    relay_delay_cycles: int = 4
    pulse: Pulse = field(default_factory=Pulse)
    coded: bool = False
    modulation: str = "qpsk"

    @property
    def constellation(self) -> Constellation:
        """Of the data symbols. Pilots, preamble, training and beacons are always QPSK."""
        return CONSTELLATIONS[self.modulation]

    @property
    def transmitters(self) -> tuple[int, ...]:
        """How many nodes send in each hop."""
        return (self.num_sources, *self.relay_groups)

    @property
    def num_hops(self) -> int:
        return 1 + len(self.relay_groups)

    @property
    def num_branches(self) -> int:
        """Copies of each symbol at the destination: one per hop and antenna."""
        return self.num_hops * self.num_antennas

    @property
    def data_symbols(self) -> int:
        return self.symbols - self.training

    @property
    def data_bits(self) -> int:
        """The bits that the data symbols carry on the air."""
        return self.constellation.bits_per_symbol * self.data_symbols

    @cached_property
    def field_bits(self) -> int:
        """The bits of the data field (header, payload and CRC), before any coding."""
        return self.data_bits // 2 - TAIL_BITS if self.coded else self.data_bits

    @property
    def payload_bytes(self) -> int:
        return payload_capacity(self.field_bits)

    @property
    def preamble_index(self) -> int:
        """The burst's first symbol that relays forward."""
        return self.pilots + PILOT_GAP_SYMBOLS

    @property
    def burst_symbols(self) -> int:
        return self.preamble_index + self.preamble + self.symbols

    @cached_property
    def burst_samples(self) -> int:
        return self.symbol_offset(self.burst_symbols - 1) + self.pulse.delay + 1

    @cached_property
    def beacon_samples(self) -> int:
        """The length of the beacon field at the start of each slot."""
        return (self.beacon + self.pulse.span) * self.pulse.samples_per_symbol if self.beacon else 0

    @cached_property
    def slot_samples(self) -> int:
        symbols = self.burst_symbols + self.pulse.span + self.guard
        return self.beacon_samples + symbols * self.pulse.samples_per_symbol

    @cached_property
    def cycle_samples(self) -> int:
        return self.num_hops * self.slot_samples

    @cached_property
    def hop_delay_samples(self) -> int:
        """From a burst's start to the start of its forwarded copy."""
        return self.relay_delay_cycles * self.cycle_samples + self.slot_samples

    @cached_property
    def pipeline_samples(self) -> int:
        """From a source's burst to the last relay group's copy of it."""
        return (self.num_hops - 1) * self.hop_delay_samples

    @property
    def lags(self) -> range:
        """Where the receiver looks for taps, in symbols after the path that it times a slot by.

        An echo must fit the guard, and each lag costs one of the known symbols.
        """
        reach = min(self.guard, MAX_SPREAD_SYMBOLS, (self.preamble + self.training) // 5)
        return range(-reach, reach + 1)

    @property
    def search_samples(self) -> int:
        """How far from its due time a slot is looked for; the longest round trip measured."""
        guard_samples = self.guard * self.pulse.samples_per_symbol
        return min(max(_LEAST_SEARCH_SAMPLES, guard_samples), self.slot_samples // 3)

    @property
    def tail_symbols(self) -> int:
        """How far into the guard a slot is sampled, for the last symbols of late paths."""
        return min(self.lags[-1], _MAX_TAIL_SYMBOLS)

    @property
    def sampled_symbols(self) -> int:
        return self.burst_symbols + self.tail_symbols

    @property
    def most_taps(self) -> int:
        """The known symbols must fit every source's taps, and have as many left for the noise."""
        spare = self.preamble + self.training + self.lags.start - self.num_branches
        return max(1, min(len(self.lags), spare // (2 * self.num_sources)))

    def slot_start(self, cycle: int, hop: int) -> int:
        return cycle * self.cycle_samples + hop * self.slot_samples

    def burst_start(self, cycle: int, hop: int) -> int:
        return self.slot_start(cycle, hop) + self.beacon_samples

    def symbol_offset(self, index: int) -> int:
        """Samples from a burst's start to the peak of its symbol `index`."""
        return self.pulse.delay + index * self.pulse.samples_per_symbol

    @cached_property
    def known_symbols(self) -> Array:
        """Each source's preamble and training, of shape (preamble + training, sources)."""
        labels = [f"known/{source}" for source in range(self.num_sources)]
        return _sequences(labels, self.preamble + self.training)

    @cached_property
    def pilot_symbols(self) -> tuple[Array, ...]:
        """For each hop, its transmitters' own pilots, of shape (pilots, transmitters)."""
        return tuple(
            _sequences([f"pilots/{hop}/{index}" for index in range(count)], self.pilots)
            for hop, count in enumerate(self.transmitters)
        )

    def beacon_symbols(self, hop: int) -> Array:
        return _sequences([f"beacon/{hop}"], self.beacon)[:, 0]


class HasLayout(Protocol):
    @property
    def layout(self) -> Layout: ...


LayoutLike: TypeAlias = Layout | HasLayout


def layout_of(given: LayoutLike) -> Layout:
    layout = getattr(given, "layout", given)
    if not isinstance(layout, Layout):
        raise InputError(
            f"layout must be a flowgraph from load_flowgraph, or its layout: {given!r}"
        )
    return layout


def _sequences(labels: list[str], length: int) -> Array:
    # Pseudo-random words stay nearly orthogonal under any delay and offset; chirps do not.
    return np.stack([qpsk_modulate(sequence_bits(label, 2 * length)) for label in labels], axis=1)
