"""From the destination's IQ to slots of symbols."""

import math
import sys
from collections.abc import Iterator

import numpy as np

from sdrwsn._checks import check_number
from sdrwsn._types import Array
from sdrwsn.blocks.arguments import filled_from_flowgraph
from sdrwsn.blocks.finder_block import FinderBlock
from sdrwsn.blocks.records import one_record, slot_port
from sdrwsn.blocks.tone_remover import ToneRemover
from sdrwsn.phy.layout import LayoutLike, layout_of
from sdrwsn.stream.chunk import Chunk
from sdrwsn.sync.slot_finder import Slot, SlotFinder
from sdrwsn.sync.slot_follower import SlotFollower, first_symbol
from sdrwsn.sync.tones import Tone


class Synchroniser(FinderBlock):
    """The destination's IQ to slots of matched-filtered symbols, timed per slot and antenna.

    `max_cfo` is the carrier offset to search, in cycles per symbol; the symbols still carry it.
    `on_grid` is false where bursts keep no strict time. With `separate_radios`, each antenna has
    its own clock. An offset of one cycle per symbol goes with a clock error of `clock_per_cfo`, up
    to `max_clock_error`, and that drift is followed through each burst. With `remove_tones`,
    samples wait in blocks of 8192 symbols, from which any steady tones are taken first.
    """

    @filled_from_flowgraph
    def __init__(
        self,
        layout: LayoutLike,
        *,
        max_cfo: float = 0.01,
        on_grid: bool = True,
        separate_radios: bool = False,
        clock_per_cfo: float = 0.0,
        max_clock_error: float = 0.0,
        remove_tones: bool = True,
    ) -> None:
        layout = layout_of(layout)
        width = 1 if separate_radios else layout.num_antennas
        self.output = slot_port(layout, width)
        self._clock_per_cfo = check_number("clock_per_cfo", clock_per_cfo, 0)
        self._max_clock_error = check_number("max_clock_error", max_clock_error, 0, 0.001)
        radios = [slice(first, first + width) for first in range(0, layout.num_antennas, width)]
        self._remover = ToneRemover(layout, radios, on_grid) if remove_tones else None
        super().__init__(layout, radios, max_cfo, on_grid)

    def reset(self) -> None:
        super().reset()
        pairs = zip(self._finders, self._radios, strict=True)
        self._followers = [SlotFollower(self._layout, finder, radio) for finder, radio in pairs]
        if self._remover:
            self._remover.reset()

    @property
    def tones(self) -> list[tuple[int, Tone]]:
        """The tones removed so far, each after the index of the radio that heard it."""
        return self._remover.tones if self._remover else []

    @property
    def held_samples(self) -> int:
        """How many samples are waiting for their block to be cleared of tones."""
        return self._remover.held_samples if self._remover else 0

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        for cleared in self._remover.process(chunk) if self._remover else [chunk]:
            self._buffer.append(cleared)
        return self._gathered(self._steps())

    def flush(self) -> Iterator[Chunk]:
        for cleared in self._remover.flush() if self._remover else []:
            yield from super().process(cleared)
        yield from super().flush()

    def _needed_until(self, finder: SlotFinder) -> float:
        return self._followers[self._finders.index(finder)].needed_until

    def _step(self, finder: SlotFinder) -> Array | None:
        radio = self._finders.index(finder)
        most = 1 if len(self._finders) > 1 else sys.maxsize  # Several radios go in step.
        found = self._followers[radio].follow(self._buffer, most, self._symbol_step(finder.cfo))
        if found is None:
            return super()._step(finder)
        symbols, times, timing, hop = found
        records = np.empty(len(times), self.output.dtype)
        self._fill(records, symbols)
        records["time"], records["timing"], records["cfo"] = times, timing, finder.cfo
        records["hop"] = (hop + np.arange(len(times))) % self._layout.num_hops
        records["epoch"] = self._buffer.breaks_before(math.floor(times[0]))
        records["radio"], records["heard"], records["damaged"] = radio, True, False
        return records

    def _convert(self, slot: Slot, radio: int) -> Array:
        records = one_record(
            self.output,
            time=slot.time,
            cfo=slot.cfo,
            timing=slot.first + slot.starts - slot.time,
            epoch=slot.epoch,
            hop=slot.hop,
            radio=radio,
            heard=slot.heard,
            damaged=slot.damaged,
        )
        if np.ptp(slot.starts) == 0:
            symbols = self._filter(slot.samples, slot.starts[0], slot.cfo)
        else:
            pairs = enumerate(slot.starts)
            symbols = np.hstack(
                [self._filter(slot.samples[:, [k]], at, slot.cfo) for k, at in pairs]
            )
        self._fill(records, symbols[None])
        return records

    def _fill(self, records: Array, symbols: Array) -> None:
        end = self._layout.burst_symbols
        records["symbols"], records["tail"] = symbols[:, :end], symbols[:, end:]

    def _filter(self, samples: Array, start: float, cfo: float) -> Array:
        layout, pulse, step = self._layout, self._layout.pulse, self._symbol_step(cfo)
        first = start + layout.symbol_offset(layout.preamble_index) + first_symbol(layout, step)
        centre = cfo / pulse.samples_per_symbol
        return pulse.matched_filter.resample(samples, first, layout.sampled_symbols, step, centre)

    def _symbol_step(self, cfo: float) -> float:
        error = max(-self._max_clock_error, min(cfo * self._clock_per_cfo, self._max_clock_error))
        return self._layout.pulse.samples_per_symbol / (1 + error)
