"""Gray-mapped QPSK with unit symbol energy."""

import numpy as np
from numpy.typing import ArrayLike

from sdrwsn._errors import InputError
from sdrwsn._types import Array

_LEVEL = np.float32(np.sqrt(0.5))


def qpsk_modulate(bits: ArrayLike) -> Array:
    """Map bit pairs (b0, b1) along the last axis to ((1 - 2 b0) + j (1 - 2 b1)) / sqrt(2).

    >>> np.sign(qpsk_modulate([0, 0, 1, 0]).real)
    array([ 1., -1.], dtype=float32)
    """
    ones = np.asarray(bits) != 0
    if ones.ndim == 0 or ones.shape[-1] % 2:
        raise InputError(f"bits must come in pairs along the last axis, not in shape {ones.shape}")
    parts = ones.astype(np.float32, order="C")
    parts *= -2 * _LEVEL
    parts += _LEVEL
    return parts.view(np.complex64)


def qpsk_demodulate(symbols: ArrayLike) -> Array:
    """The bits of the nearest points, as uint8: the inverse of `qpsk_modulate`."""
    parts = np.ascontiguousarray(symbols, np.complex64).view(np.float32)
    return (parts < 0).view(np.uint8)
