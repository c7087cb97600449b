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
_HEADER_TYPE = np.dtype([("source", "u1"), ("sequence", ">u4"), ("length", ">u2")])
_LAST = 0x8000
_CRC_BYTES = 4
HEADER_BYTES = _HEADER.size
OVERHEAD_BYTES = HEADER_BYTES + _CRC_BYTES


class Packet(NamedTuple):
    source: int
    sequence: int
    payload: bytes
    last: bool = False


class Unpacked(NamedTuple):
    """What some data fields hold, with a row for each. Payloads are zero past their length."""

    field: Array
    intact: Array
    sequence: Array
    last: Array
    length: Array
    payload: Array


def payload_capacity(num_bits: int) -> int:
    """Payload bytes that fit a data field of `num_bits`."""
    return num_bits // 8 - OVERHEAD_BYTES


def build_field(packet: Packet, num_bits: int) -> bytes:
    """A data field before scrambling, with zeros to fill its last byte."""
    capacity = payload_capacity(num_bits)
    if len(packet.payload) > capacity:
        raise InputError(f"a frame holds {capacity} payload bytes, not {len(packet.payload)}")
    length = len(packet.payload) | (_LAST if packet.last else 0)
    body = _HEADER.pack(packet.source, packet.sequence % 2**32, length)
    body += packet.payload.ljust(capacity, b"\0")
    return body + zlib.crc32(body).to_bytes(_CRC_BYTES, "big") + (b"\0" if num_bits % 8 else b"")


def scramble(field: bytes, source: int, num_bits: int) -> Array:
    """The first `num_bits` bits of `field`, as `source` scrambles them."""
    scrambled = np.frombuffer(field, np.uint8) ^ _scrambler(source, num_bits)
    return np.unpackbits(scrambled, count=num_bits)


def unpack(bits: Array, sources: Array) -> Unpacked:
    """Read the scrambled `bits` (frames, bits), each row of which was heard from its source."""
    num_bits = bits.shape[1]
    fields = np.packbits(bits, axis=1)
    fields ^= _scramblers(int(sources.max(initial=0)) + 1, num_bits)[sources]
    crc_start = num_bits // 8 - _CRC_BYTES
    headers = fields[:, : _HEADER.size].view(_HEADER_TYPE)[:, 0]
    stated_crcs = fields[:, crc_start : crc_start + _CRC_BYTES].view(">u4")[:, 0]
    crcs = np.fromiter(map(zlib.crc32, fields[:, :crc_start]), np.uint32, len(fields))
    capacity = payload_capacity(num_bits)
    lengths = np.minimum(headers["length"] & (_LAST - 1), capacity)
    used = np.arange(capacity, dtype=np.uint16) < lengths[:, None]
    return Unpacked(
        field=fields,
        intact=(crcs == stated_crcs) & (headers["source"] == sources),
        sequence=headers["sequence"],
        last=headers["length"] >= _LAST,
        length=lengths,
        payload=fields[:, _HEADER.size : crc_start] * used,
    )


@lru_cache(maxsize=64)
def _scrambler(source: int, num_bits: int) -> Array:
    # One per source, so that sources sending the same file still send independent symbols.
    return np.packbits(sequence_bits(f"scrambler/{source}", num_bits))


@lru_cache(maxsize=64)
def _scramblers(num_sources: int, num_bits: int) -> Array:
    return np.stack([_scrambler(source, num_bits) for source in range(num_sources)])


def sequence_bits(label: str, num_bits: int) -> Array:
    stream = np.frombuffer(draw_bytes(label, -(-num_bits // 8)), np.uint8)
    return np.unpackbits(stream, count=num_bits)
