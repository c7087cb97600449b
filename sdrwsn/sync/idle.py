"""Passing over an idle channel by its energy, which costs a tenth of a search."""

import math

import numpy as np

from sdrwsn._types import Array
from sdrwsn.phy.layout import Layout
from sdrwsn.stream.buffer import SampleBuffer

# Energy is summed in blocks, so many to a burst. The two that a burst only partly fills are lost.
_BLOCKS_PER_BURST = 16
_WINDOW_BLOCKS = _BLOCKS_PER_BURST - 1
# The level is that of so many blocks, in which the search found no hint of a word.
_LEVEL_BLOCKS = 8 * _BLOCKS_PER_BURST
# After these the search runs once regardless, and the level is measured again.
_TRUSTED_BLOCKS = 32 * _BLOCKS_PER_BURST
# The weakest burst that the search finds half the time then passes for idle once in 160.
_SIGMAS = 2.5
# Noise seldom strays further. A wider tolerance would hide bursts that an AGC has turned down.
_MOST_SIGMAS = 3.5
# The matched filter is read once a symbol. Midway between a burst's symbols it gives this share.
_OFF_PEAK_ENERGY = 0.9
# Few enough that BLAS keeps to one thread, which is cheaper.
_MOST_SAMPLES_AT_ONCE = 8192


class IdleWatch:
    """Says where no burst can start, because the energy that follows is just what it was before.

    A burst at an SNR of `least_snr` raises the matched filter's energy by that share, for many
    more symbols than its known ones. A fall counts as a change too, so no level is assumed.
    Times are those of bursts' starts, and the watch begins at `start`.
    """

    def __init__(self, layout: Layout, antennas: slice, least_snr: float, start: int) -> None:
        self._pulse, self._antennas, self._start = layout.pulse, antennas, start
        self._block_symbols = max(2, layout.burst_symbols // _BLOCKS_PER_BURST)
        self._block_samples = self._block_symbols * layout.pulse.samples_per_symbol
        self._sigma = math.sqrt((1 / _WINDOW_BLOCKS + 1 / _LEVEL_BLOCKS) / self._block_symbols)
        rise = _OFF_PEAK_ENERGY * least_snr
        self._tolerance = min(rise - _SIGMAS * self._sigma, _MOST_SIGMAS * self._sigma)
        self._energies = np.empty((0, antennas.stop - antennas.start))
        """Of each block from `_start` on, at each antenna."""
        self._level: Array | None = None
        self._review_at = _LEVEL_BLOCKS

    def idle_until(self, buffer: SampleBuffer, time: int) -> int:
        """The first time from `time` on at which a burst may start, as far as `buffer` shows."""
        if self._tolerance <= 0:  # Short bursts say too little.
            return time
        block = (time - self._start) // self._block_samples
        self._measure(buffer, max(block, self._review_at) + _WINDOW_BLOCKS)
        if block >= self._review_at:
            self._review(block)
        elif self._level is not None:
            ahead = self._energies[block + 1 : self._review_at + _WINDOW_BLOCKS]
            idle = _is_level(ahead, self._level, self._tolerance)
            if num_idle := len(idle) if idle.all() else int(idle.argmin()):
                return self._start + (block + num_idle) * self._block_samples
        return time

    def _review(self, block: int) -> None:
        """Take the level from the blocks before `block`, if they were steady, and forget them."""
        behind = self._energies[block - _LEVEL_BLOCKS : block]
        level = behind.sum(axis=0) / _LEVEL_BLOCKS
        steady = _is_level(behind, level, self._tolerance + _SIGMAS * self._sigma).all()
        self._level = level if steady and len(behind) == _LEVEL_BLOCKS else None
        self._review_at = _LEVEL_BLOCKS if self._level is None else _TRUSTED_BLOCKS
        self._energies = self._energies[block:]
        self._start += block * self._block_samples

    def _measure(self, buffer: SampleBuffer, num_blocks: int) -> None:
        matched, size = self._pulse.matched_filter, self._block_samples
        num_blocks = min(num_blocks, (buffer.end - matched.reach - self._start) // size)
        energies, most = [self._energies], max(1, _MOST_SAMPLES_AT_ONCE // size)
        for first in range(len(self._energies), num_blocks, most):
            count = min(most, num_blocks - first)
            start = self._start + first * size - matched.reach
            samples = buffer.read(start, count * size + 2 * matched.reach)[:, self._antennas]
            symbols = matched.at(
                samples, matched.reach, count * self._block_symbols, self._pulse.samples_per_symbol
            )
            blocks = symbols.T.astype(complex, order="C").reshape(-1, count, self._block_symbols)
            dc_energies = np.abs(blocks.sum(axis=2)) ** 2 / self._block_symbols
            energies.append((np.vecdot(blocks, blocks).real - dc_energies).T)
        self._energies = np.concatenate(energies)


def _is_level(energies: Array, level: Array, tolerance: float) -> Array:
    """For each window of blocks, whether its mean is that near to `level` at every antenna."""
    if len(energies) < _WINDOW_BLOCKS:
        return np.zeros(0, bool)
    windows = np.lib.stride_tricks.sliding_window_view(energies, _WINDOW_BLOCKS, axis=0)
    return (np.abs(windows.mean(axis=2) - level) <= tolerance * level).all(axis=1)
