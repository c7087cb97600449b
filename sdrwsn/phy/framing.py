"""From a data field to the bits and symbols on the air, and back, with any code of the layout."""

import numpy as np
from numpy.typing import ArrayLike

from sdrwsn._types import Array
from sdrwsn.phy.coding import decode, encode
from sdrwsn.phy.layout import Layout
from sdrwsn.phy.packet import scramble
from sdrwsn.phy.qpsk import qpsk_modulate


def air_bits(layout: Layout, field: bytes, source: int) -> Array:
    """The `layout.data_bits` bits with which `source` sends a data field."""
    bits = scramble(field, source, layout.field_bits)
    if not layout.coded:
        return bits
    # The code gives its bits in pairs, so an odd number of places leaves one for a zero.
    return np.append(encode(bits), np.uint8(0)) if layout.data_bits % 2 else encode(bits)


def air_symbols(layout: Layout, bits: ArrayLike) -> Array:
    """Bits of shape (..., data bits) to complex64 symbols of shape (..., data symbols)."""
    if layout.modulation == "qpsk":  # The same points, several times as fast.
        return qpsk_modulate(bits)
    constellation = layout.constellation
    shape = *np.shape(bits)[:-1], layout.data_symbols, constellation.bits_per_symbol
    return constellation.modulate(np.reshape(bits, shape)).astype(np.complex64)


def decide_bits(layout: Layout, llr: Array) -> Array:
    """Ratios of shape (frames, data bits) to the data fields' bits, still scrambled."""
    return decode(llr[:, : layout.data_bits // 2 * 2]) if layout.coded else llr < 0
