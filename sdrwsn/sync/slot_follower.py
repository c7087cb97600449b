"""The synchroniser's fast path: slots that are clearly where, or about where, they are due."""

import math

import numpy as np

from sdrwsn._types import Array
from sdrwsn.phy.layout import Layout
from sdrwsn.stream.buffer import SampleBuffer
from sdrwsn.sync import kernels
from sdrwsn.sync.burst_search import LATEST_SLOTS
from sdrwsn.sync.chance import most_unexplained
from sdrwsn.sync.slot_finder import SlotFinder

_BATCH_SAMPLES = 2**17  # Bounds what one batch copies to about 1 MB an antenna.
_LEAST_BATCH_SLOTS = 8
# Well past the finder's own threshold, so that doubtful slots get its full search.
_P_VALUE = 1e-11
# While the finder moves the grid, the hops' offsets from it go stale.
_OFFSET_DECAY = 0.5
# So few known symbols show a burst from an SNR of about 0 dB. Weaker ones are left to the finder.
_SCAN_SYMBOLS = 32
# Of noise at one position, in the scan or the pilots. A false match only calls in the finder.
_SCAN_P_VALUE = 1e-7


class SlotFollower:
    """Takes over from `finder` while it is sure, and filters its slots in batches."""

    def __init__(self, layout: Layout, finder: SlotFinder, antennas: slice) -> None:
        self._layout, self._finder, self._antennas = layout, finder, antennas
        self._hop_offsets = np.zeros(layout.num_hops)
        self._grid: kernels.Grid | None = None
        self._grid_key: object = None
        self._scan: kernels.Scan | None = None
        # Only for the next slot, since the scan would pass over a weak burst in it.
        self._waited = (1 + LATEST_SLOTS) * layout.slot_samples - finder.search.burst_span
        self._after = layout.burst_samples + finder.margin
        self._batch_slots = self._most_slots = max(1, _BATCH_SAMPLES // layout.slot_samples)

    @property
    def needed_until(self) -> float:
        """As the finder's. A burst that keeps no strict time is waited for as long as it may be."""
        finder = self._finder
        if finder.on_grid or not finder.sure_slots:
            return finder.needed_until
        return max(finder.needed_until, finder.position + self._waited + self._after)

    def follow(
        self, buffer: SampleBuffer, most: int, step: float
    ) -> tuple[Array, Array, Array, int] | None:
        """Symbols, start times and antennas' timing for up to `most` slots, and the first's hop."""
        layout, finder = self._layout, self._finder
        most = min(most, finder.sure_slots, self._batch_slots)
        if not most:
            self._hop_offsets *= _OFFSET_DECAY
            return None
        base = math.floor(finder.position) - finder.lead - finder.margin
        end = max(base + (most + 1) * layout.slot_samples, math.ceil(self.needed_until) + 1)
        end = min(buffer.intact_until(base), end)
        # By the finder's own reckoning of what a slot needs, so that chunk size cannot matter.
        most = min(most, (end - base) // layout.slot_samples + 1)
        samples = finder.dc.subtract(buffer.peek(base, max(0, end - base))[:, self._antennas])
        samples = np.require(samples, np.complex64, ["C", "W"])
        symbols = np.empty((most, layout.sampled_symbols, samples.shape[1]), np.complex64)
        positions, hop = np.empty(most), finder.next_hop
        timing = np.zeros((most, samples.shape[1]))
        grid, found = self._grid_for(step), kernels.Found(symbols, positions, timing)
        if finder.on_grid:
            count, expected = kernels.follow_slots(
                grid, samples, base, finder.position, self._hop_offsets, hop, found
            )
        else:
            count, expected = kernels.follow_bursts(
                grid, self._scan_for(grid), samples, base, finder.position, hop, found
            )
        # Among echoes a batch often ends early, and what was copied for the rest is wasted.
        if count == self._batch_slots or count < most - 1:
            self._batch_slots = min(max(2 * count, _LEAST_BATCH_SLOTS), self._most_slots)
        if not count:
            return None
        finder.skip(count, expected, float(positions[count - 1]))
        return symbols[:count], positions[:count] - finder.lead, timing[:count], hop

    def _grid_for(self, step: float) -> kernels.Grid:
        layout, finder = self._layout, self._finder
        if self._grid is None or self._grid_key != finder.num_measurements:
            matched, (words, slopes) = layout.pulse.matched_filter, finder.words()
            length, count = words.shape
            self._grid_key, self._scan = finder.num_measurements, None
            self._grid = kernels.Grid(
                table=matched.table,
                lead=matched.reach - 1,
                strides=finder.strides[np.arange(layout.num_hops) - finder.next_hop],
                reach_before=matched.reach - 1 - first_symbol(layout, step),
                span=matched.span(layout.sampled_symbols, step),
                step=step,
                centre=finder.cfo / layout.pulse.samples_per_symbol,
                preamble_index=layout.preamble_index,
                words=words.T.copy(),
                slopes=slopes.T.copy(),
                pseudo_inverse=np.linalg.inv(words.conj().T @ words) @ words.conj().T,
                most_unexplained=most_unexplained(_P_VALUE, length, count),
            )
        return self._grid

    def _scan_for(self, grid: kernels.Grid) -> kernels.Scan:
        layout, finder = self._layout, self._finder
        if self._scan is None:
            word = grid.words[0, :_SCAN_SYMBOLS]
            pilots = np.array([own[:, 0] for own in layout.pilot_symbols])
            pilots = pilots * np.exp(2j * np.pi * finder.cfo * np.arange(layout.pilots))
            self._scan = kernels.Scan(
                word=word / np.linalg.norm(word),
                least_share=1 - most_unexplained(_SCAN_P_VALUE, len(word), 1),
                pilots=pilots / math.sqrt(layout.pilots),
                least_pilot_share=1 - most_unexplained(_SCAN_P_VALUE, layout.pilots, 1),
                soonest=float(finder.search.burst_span),
                waited=self._waited,
                after=self._after,
            )
        return self._scan


def first_symbol(layout: Layout, step: float) -> float:
    """From the preamble's measured position to the burst's first symbol, `step` samples a symbol.

    The position was measured on the known symbols, so drift is counted from their middle.
    """
    nominal, middle = layout.pulse.samples_per_symbol, len(layout.known_symbols) / 2
    return middle * nominal - (layout.preamble_index + middle) * step
