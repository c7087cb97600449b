"""Removing a receiver's DC offset."""

import numpy as np

from sdrwsn._types import Array
from sdrwsn.phy.layout import Layout
from sdrwsn.phy.packet import HEADER_BYTES

_LEARNING_SLOTS = 16  # DC changes slowly, so after these only some slots are measured.
_THEN_ONE_IN = 13  # A prime, so that it falls on every hop in turn.
_MEMORY = 0.95  # Averages some 20 measurements, and so follows an offset that drifts.
# The offset's power over its estimate's variance. Chance gives this about once in 3,000.
_SIGNIFICANCE = 8.0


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

    def remove(self, samples: Array) -> Array:
        """One slot's `samples`, (n, channels), less the offset. Some slots also teach it."""
        self._num_slots += 1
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
        mean, count = rows.mean(axis=1), rows.shape[1]
        spread = np.vecdot(rows, rows).real / count - np.abs(mean) ** 2
        weight = np.where(spread > 0, count / (self._samples_per_symbol * abs(spread) + 1e-100), 0)
        self._weighted_sum = self._weighted_sum + weight * mean
        self._weight = self._weight + weight
