"""The synchroniser's fast path: slots that are clearly where the grid expects them."""

import math

import numpy as np

from sdrwsn._types import Array
from sdrwsn.phy.layout import Layout
from sdrwsn.stream.buffer import SampleBuffer
from sdrwsn.sync import kernels
from sdrwsn.sync.chance import most_unexplained
from sdrwsn.sync.slot_finder import SlotFinder

_BATCH_SAMPLES = 2**17  # Bounds what one batch copies to about 1 MB an antenna.
# Well past the finder's own threshold, so that doubtful slots get its full search.
_P_VALUE = 1e-11
# While the finder moves the grid, the hops' offsets from it go stale.
_OFFSET_DECAY = 0.5


class SlotFollower:
    """Takes over from `finder` while it is sure, and filters its slots in batches."""

    def __init__(self, layout: Layout, finder: SlotFinder, antennas: slice) -> None:
        self._layout, self._finder, self._antennas = layout, finder, antennas
        self._hop_offsets = np.zeros(layout.num_hops)
        self._grid: kernels.Grid | None = None
        self._grid_key: object = None

    def follow(
        self, buffer: SampleBuffer, most: int, step: float
    ) -> tuple[Array, Array, Array, int] | None:
        """Symbols, start times and antennas' timing for up to `most` slots, and the first's hop."""
        layout, finder = self._layout, self._finder
        most = min(most, finder.sure_slots, max(1, _BATCH_SAMPLES // layout.slot_samples))
        if not most:
            self._hop_offsets *= _OFFSET_DECAY
            return None
        base = math.floor(finder.position) - finder.lead - finder.margin
        end = min(buffer.intact_until(base), base + (most + 1) * layout.slot_samples)
        # By the finder's own reckoning of what a slot needs, so that chunk size cannot matter.
        most = min(most, (end - base) // layout.slot_samples + 1)
        samples = np.ascontiguousarray(
            finder.dc.subtract(buffer.read(base, max(0, end - base))[:, self._antennas])
        )
        symbols = np.empty((most, layout.sampled_symbols, samples.shape[1]), np.complex64)
        positions, hop = np.empty(most), finder.next_hop
        timing = np.zeros((most, samples.shape[1]))
        count, expected = kernels.follow_slots(
            self._grid_for(step),
            samples,
            base,
            finder.position,
            self._hop_offsets,
            hop,
            symbols,
            positions,
            timing,
        )
        if not count:
            return None
        finder.skip(count, expected, float(positions[count - 1]))
        return symbols[:count], positions[:count] - finder.lead, timing[:count], hop

    def _grid_for(self, step: float) -> kernels.Grid:
        layout, finder = self._layout, self._finder
        if self._grid is None or self._grid_key != finder.num_measurements:
            matched, (words, slopes) = layout.pulse.matched_filter, finder.words()
            length, count = words.shape
            self._grid_key = finder.num_measurements
            self._grid = kernels.Grid(
                table=matched.table,
                lead=matched.reach - 1,
                strides=np.roll(finder.strides, finder.next_hop),
                reach_before=matched.reach - 1 - first_symbol(layout, step),
                span=matched.span(layout.sampled_symbols, step),
                step=step,
                centre=finder.cfo / layout.pulse.samples_per_symbol,
                preamble_index=layout.preamble_index,
                words=words.T.copy(),
                slopes=slopes.T.copy(),
                pseudo_inverse=np.linalg.pinv(words).copy(),
                most_unexplained=most_unexplained(_P_VALUE, length, count),
            )
        return self._grid


def first_symbol(layout: Layout, step: float) -> float:
    """From the preamble's measured position to the burst's first symbol, `step` samples a symbol.

    The position was measured on the known symbols, so drift is counted from their middle.
    """
    nominal, middle = layout.pulse.samples_per_symbol, len(layout.known_symbols) / 2
    return middle * nominal - (layout.preamble_index + middle) * step
