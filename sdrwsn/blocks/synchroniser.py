"""From IQ to slots, for a destination and for a relay with no timestamps."""

import math
from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from sdrwsn._checks import check_count, check_number
from sdrwsn._types import Array
from sdrwsn.blocks.records import burst_port, one_record, slot_port
from sdrwsn.blocks.slot_finder import Slot, SlotFinder
from sdrwsn.phy.layout import Layout
from sdrwsn.phy.polyphase import interpolator
from sdrwsn.stream.block import Block
from sdrwsn.stream.buffer import SampleBuffer
from sdrwsn.stream.chunk import Chunk, Port


class _FinderBlock(Block):
    """Steps each radio's finder in an order that the samples alone decide."""

    output: Port

    def __init__(self, layout: Layout, radios: list[slice], max_cfo: float, on_grid: bool) -> None:
        self.input = Port.iq(radios[-1].stop)
        self._layout, self._radios, self._on_grid = layout, radios, on_grid
        self._max_cfo = check_number("max_cfo", max_cfo, 0, 0.15)
        self.reset()

    @abstractmethod
    def _convert(self, slot: Slot, radio: int) -> Array | None: ...

    def reset(self) -> None:
        self._buffer = SampleBuffer(self._radios[-1].stop)
        self._finders = [
            SlotFinder(self._layout, radio, self._max_cfo, self._on_grid) for radio in self._radios
        ]
        self._count = 0

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        self._buffer.append(chunk)
        while self._buffer.origin is not None:
            finder = min(self._finders, key=lambda finder: finder.needed_until)
            if finder.needed_until >= self._buffer.end:
                return
            yield from self._step(finder)
            self._buffer.release(math.floor(max(-1e18, min(f.needed_from for f in self._finders))))

    def flush(self) -> Iterator[Chunk]:
        while finders := [finder for finder in self._finders if finder.can_finish(self._buffer)]:
            yield from self._step(min(finders, key=lambda finder: finder.needed_until))

    def _step(self, finder: SlotFinder) -> Iterator[Chunk]:
        slot = finder.step(self._buffer)
        records = slot and self._convert(slot, self._finders.index(finder))
        if records is not None:
            self._count += 1
            yield Chunk(records, self._count - 1)


class Synchroniser(_FinderBlock):
    """The destination's IQ to slots of matched-filtered symbols, timed per slot and antenna.

    `max_cfo` is the carrier offset to search, in cycles per symbol; the symbols still carry it.
    `on_grid` is false where bursts keep no strict time. With `separate_radios`, each antenna has
    its own clock. An offset of one cycle per symbol goes with a clock error of `clock_per_cfo`, up
    to `max_clock_error`, and that drift is followed through each burst.
    """

    def __init__(
        self,
        layout: Layout,
        *,
        max_cfo: float = 0.01,
        on_grid: bool = True,
        separate_radios: bool = False,
        clock_per_cfo: float = 0.0,
        max_clock_error: float = 0.0,
    ) -> None:
        width = 1 if separate_radios else layout.num_antennas
        self.output = slot_port(layout, width)
        self._clock_per_cfo = check_number("clock_per_cfo", clock_per_cfo, 0)
        self._max_clock_error = check_number("max_clock_error", max_clock_error, 0, 0.001)
        radios = [slice(first, first + width) for first in range(0, layout.num_antennas, width)]
        super().__init__(layout, radios, max_cfo, on_grid)

    def _convert(self, slot: Slot, radio: int) -> Array:
        records = one_record(
            self.output,
            time=slot.time,
            cfo=slot.cfo,
            epoch=slot.epoch,
            hop=slot.hop,
            radio=radio,
            heard=slot.heard,
            damaged=slot.damaged,
        )
        if np.ptp(slot.starts) == 0:
            records["symbols"][0] = self._filter(slot.samples, slot.starts[0], slot.cfo)
        else:
            for antenna, start in enumerate(slot.starts):
                samples = slot.samples[:, [antenna]]
                records["symbols"][0, :, antenna] = self._filter(samples, start, slot.cfo)[:, 0]
        return records

    def _filter(self, samples: Array, start: float, cfo: float) -> Array:
        layout, pulse = self._layout, self._layout.pulse
        error = max(-self._max_clock_error, min(cfo * self._clock_per_cfo, self._max_clock_error))
        step = pulse.samples_per_symbol / (1 + error)
        # The time was measured on the known symbols, so the drift is counted from their middle.
        pivot = layout.preamble_index + len(layout.known_symbols) / 2
        first = start + pulse.delay + pivot * (pulse.samples_per_symbol - step)
        centre = cfo / pulse.samples_per_symbol
        return pulse.matched_filter.resample(samples, first, layout.burst_symbols, step, centre)


class BurstGate(_FinderBlock):
    """IQ to the bursts of `hop`, found by preamble. Nothing heard, nothing given."""

    def __init__(self, layout: Layout, hop: int, *, max_cfo: float = 0.01) -> None:
        self.output = burst_port(layout)
        self._hop = check_count("hop", hop, 0, layout.num_hops - 1)
        super().__init__(layout, [slice(0, 1)], max_cfo, on_grid=False)

    def _convert(self, slot: Slot, radio: int) -> Array | None:
        if slot.hop != self._hop or slot.damaged:
            return None
        # Shifted onto whole samples, so that the relay's own pilots line up with it.
        samples = interpolator().at(slot.samples, slot.starts[0], self._layout.burst_samples)
        return one_record(self.output, time=round(slot.time), cfo=slot.cfo, samples=samples[:, 0])
