"""Removing a receiver's DC offset."""

import math

import numpy as np

from sdrwsn._types import Array
from sdrwsn.phy.layout import Layout
from sdrwsn.phy.packet import HEADER_BYTES

_LEARNING_SLOTS = 16  # DC changes slowly, so after these only some slots are measured.
_THEN_ONE_IN = 13  # A prime, so that it falls on every hop in turn.
_MEMORY = 0.95  # Averages some 20 measurements, and so follows an offset that drifts.
# The offset's power over its estimate's variance. Chance gives this about once in 3,000.
_SIGNIFICANCE = 8.0
# The mean of so many samples of a frame is some 18 dB below it.
_STRETCH_SAMPLES = 128
# A burst that is less than 25 dB above the rest has a mean too small to matter.
_LOUD = 300.0


class DcTracker:
    """Averages over slots, trusting quiet ones most. One slot's mean would be mostly its signal."""

    def __init__(self, layout: Layout, margin: int = 0) -> None:
        """Each slot's samples begin `margin` before its burst."""
        self._samples_per_symbol = layout.pulse.samples_per_symbol
        header_end = layout.burst_symbols - layout.data_symbols + 4 * HEADER_BYTES
        self._fixed_samples = margin + layout.symbol_offset(header_end)
        self._weighted_sum: Array | complex = 0j
        self._weight: Array | float = 0.0
        self._offset: Array | None = None
        self._num_slots = 0
        self._first_energy = math.inf

    def remove(self, samples: Array) -> Array:
        """One slot's `samples`, (n, channels), less the offset. Some slots also teach it."""
        self._num_slots += 1
        lag = self._samples_per_symbol
        changes = samples[lag:] - samples[:-lag]  # Free of DC, and cheaper than taking the mean.
        energy = float(np.vdot(changes, changes).real)
        if _LOUD * energy < self._first_energy:  # The first slots were drowned, so start again.
            self._num_slots, self._first_energy = 1, energy
        if self._num_slots <= _LEARNING_SLOTS or self._num_slots % _THEN_ONE_IN == 0:
            self.learn(samples)
        return self.subtract(samples)

    def subtract(self, samples: Array) -> Array:
        """Only an offset that has shown beyond doubt is removed."""
        return samples if self._offset is None else samples - self._offset

    def learn(self, samples: Array, guard: Array | None = None) -> None:
        """`guard` is the silence after a burst: short, but worth most when the signal is strong."""
        # A slot starts with the same symbols every time, whose mean would never average out.
        first = max(len(samples) // 4, self._fixed_samples)
        self._weighted_sum, self._weight = _MEMORY * self._weighted_sum, _MEMORY * self._weight
        self._add(samples[first:])
        if guard is not None:
            self._add(guard)
        offset = self._weighted_sum / (self._weight + 1e-100)
        offset = np.where(np.abs(offset) ** 2 * self._weight > _SIGNIFICANCE, offset, 0)
        self._offset = offset.astype(np.complex64) if offset.any() else None

    def _add(self, samples: Array) -> None:
        rows = np.ascontiguousarray(samples.T, np.complex128)
        count = rows.shape[1]
        mean = rows.sum(axis=1) / count
        spread = np.vecdot(rows, rows).real / count - np.abs(mean) ** 2
        weight = np.where(spread > 0, count / (self._samples_per_symbol * abs(spread) + 1e-100), 0)
        self._weighted_sum = self._weighted_sum + weight * mean
        self._weight = self._weight + weight


def column_means(samples: Array) -> Array:
    """A product is many times faster than NumPy's mean down a column."""
    return np.full(len(samples), 1 / len(samples), np.complex64) @ samples


def centred_on_quiet(samples: Array) -> Array:
    """`samples`, (n, channels) with a mean of zero, less what a loud burst gave to that mean.

    A burst's chance mean, taken from all the samples, can outweigh a quiet frame beside it.
    """
    count = len(samples) // _STRETCH_SAMPLES
    if count < 2:
        return samples
    stretches = samples[: count * _STRETCH_SAMPLES].reshape(count, _STRETCH_SAMPLES, -1)
    flat = stretches.reshape(count, -1)
    energies = np.vecdot(flat, flat).real.tolist()
    if max(energies) <= _LOUD * min(energies):
        return samples
    return samples - stretches[np.argmin(energies)].mean(axis=0)
