"""Between a data field and the bits on the air, with the layout's code if it has one."""

from sdrwsn._types import Array
from sdrwsn.phy.coding import decode, encode
from sdrwsn.phy.layout import Layout
from sdrwsn.phy.packet import scramble


def air_bits(layout: Layout, field: bytes, source: int) -> Array:
    """The `layout.data_bits` bits with which `source` sends a data field."""
    bits = scramble(field, source, layout.field_bits)
    return encode(bits) if layout.coded else bits


def decide_bits(layout: Layout, llr: Array) -> Array:
    """Ratios of shape (frames, data bits) to the data fields' bits, still scrambled."""
    return decode(llr) if layout.coded else llr < 0
