"""The data field of a frame: header, payload, CRC-32 and scrambler. See docs/formats.md."""

import struct
import zlib
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sdrwsn._draws import draw_bytes
from sdrwsn._errors import InputError
from sdrwsn._types import Array

_HEADER = struct.Struct(">BIH")  # source, sequence, last-frame bit and length
_LAST = 0x8000
_CRC_BYTES = 4
OVERHEAD_BYTES = _HEADER.size + _CRC_BYTES


class Packet(NamedTuple):
    source: int
    sequence: int
    payload: bytes
    last: bool = False


def payload_capacity(num_bits: int) -> int:
    """Payload bytes that fit a data field of `num_bits`."""
    return num_bits // 8 - OVERHEAD_BYTES


def pack(packet: Packet, num_bits: int) -> Array:
    """The scrambled bits of a data field."""
    capacity = payload_capacity(num_bits)
    if len(packet.payload) > capacity:
        raise InputError(f"a frame holds {capacity} payload bytes, not {len(packet.payload)}")
    length = len(packet.payload) | (_LAST if packet.last else 0)
    body = _HEADER.pack(packet.source, packet.sequence % 2**32, length)
    body += packet.payload.ljust(capacity, b"\0")
    body += zlib.crc32(body).to_bytes(_CRC_BYTES, "big")
    bits = np.unpackbits(np.frombuffer(body, np.uint8), count=num_bits)
    return bits ^ _scrambler(packet.source, num_bits)


def unpack(bits: Array, source: int) -> tuple[Packet, bool]:
    """The packet in the `bits` heard from `source`, and whether it is intact."""
    body = np.packbits(bits ^ _scrambler(source, len(bits))).tobytes()[: len(bits) // 8]
    sender, sequence, length = _HEADER.unpack_from(body)
    intact = zlib.crc32(body[:-_CRC_BYTES]) == int.from_bytes(body[-_CRC_BYTES:], "big")
    payload = body[_HEADER.size : -_CRC_BYTES][: length & ~_LAST]
    return Packet(source, sequence, payload, bool(length & _LAST)), intact and sender == source


@lru_cache(maxsize=64)
def _scrambler(source: int, num_bits: int) -> Array:
    # One per source, so that sources sending the same file still send independent symbols.
    return sequence_bits(f"scrambler/{source}", num_bits)


def sequence_bits(label: str, num_bits: int) -> Array:
    stream = np.frombuffer(draw_bytes(label, -(-num_bits // 8)), np.uint8)
    return np.unpackbits(stream, count=num_bits)
