"""Removing a receiver's DC offset."""

import numpy as np

from sdrwsn._types import Array

_LEARNING_SLOTS = 16
_THEN_ONE_IN = 13  # A prime, so that it falls on every hop in turn.
_MEMORY = 0.95
_SIGNIFICANCE = 8.0


class DcTracker:
    """Averages over slots, trusting quiet ones most. One slot's mean would be mostly its signal."""

    def __init__(self, samples_per_symbol: int) -> None:
        self._samples_per_symbol = samples_per_symbol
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

    def learn(self, samples: Array) -> None:
        # A slot starts with the same symbols every time, whose mean would never average out.
        changing = np.ascontiguousarray(samples[len(samples) // 4 :].T, np.complex128)
        mean, count = changing.mean(axis=1), changing.shape[1]
        spread = np.vecdot(changing, changing).real / count - np.abs(mean) ** 2
        weight = (spread > 0) * count / (self._samples_per_symbol * abs(spread) + 1e-100)
        self._weighted_sum = _MEMORY * self._weighted_sum + weight * mean
        self._weight = _MEMORY * self._weight + weight
        offset = self._weighted_sum / (self._weight + 1e-100)
        offset *= np.abs(offset) ** 2 * self._weight > _SIGNIFICANCE
        self._offset = offset.astype(np.complex64) if offset.any() else None
