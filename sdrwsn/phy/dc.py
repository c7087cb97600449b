"""Removing a receiver's DC offset."""

import numpy as np

from sdrwsn._types import Array

_MEMORY = 0.98
_SIGNIFICANCE = 8.0


class DcTracker:
    """Averages over slots, trusting quiet ones most. One slot's mean would be mostly its signal."""

    def __init__(self, samples_per_symbol: int) -> None:
        self._samples_per_symbol = samples_per_symbol
        self._weighted_sum: Array | complex = 0j
        self._weight: Array | float = 0.0

    def remove(self, samples: Array) -> Array:
        """`samples` of one slot, (n, channels), less any offset that has shown beyond doubt."""
        # A slot starts with the same symbols every time, whose mean would never average out.
        changing = np.ascontiguousarray(samples[len(samples) // 4 :].T, np.complex128)
        mean = changing.mean(axis=1)
        spread = np.vecdot(changing, changing).real / changing.shape[1] - np.abs(mean) ** 2
        weight = (
            (spread > 0) * changing.shape[1] / (self._samples_per_symbol * abs(spread) + 1e-100)
        )
        self._weighted_sum = _MEMORY * self._weighted_sum + weight * mean
        self._weight = _MEMORY * self._weight + weight
        offset = self._weighted_sum / (self._weight + 1e-100)
        offset *= np.abs(offset) ** 2 * self._weight > _SIGNIFICANCE
        return samples - offset.astype(np.complex64) if offset.any() else samples
