"""The wire format: a header frame and a raw buffer frame. See docs/formats.md."""

import json
import math
import struct
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sdrwsn._errors import InputError
from sdrwsn.stream.chunk import Chunk, Port

WIRE_VERSION = 1
MAX_MESSAGE_BYTES = 64 * 2**20

_MAGIC = b"SWSN"
_FIXED = struct.Struct("<4sHHQqQ")  # magic, version, marks, sequence, time, item count
_MAX_DESCRIPTION_BYTES = 4096
_NUMBER_KINDS = "biufc"


class Mark:
    """Bits to combine. Plain numbers, since an enum's operators cost as much as the sending."""

    NONE = 0
    GAP = 1
    END = 2
    READY = 4
    HELLO = 8
    REFUSED = 16


class Message(NamedTuple):
    stream: str
    sequence: int
    chunk: Chunk
    marks: int = Mark.NONE


def encode(message: Message) -> list[bytes]:
    stream, sequence, chunk, marks = message
    if chunk.data.nbytes > MAX_MESSAGE_BYTES:
        raise InputError(
            f"a chunk of {chunk.data.nbytes} bytes is over the limit of {MAX_MESSAGE_BYTES} for "
            "one message; send smaller chunks"
        )
    marks |= Mark.GAP if chunk.gap else Mark.NONE
    fixed = _FIXED.pack(_MAGIC, WIRE_VERSION, marks, sequence, chunk.time, len(chunk))
    return [fixed + _describe(stream, Port.of(chunk.data)), chunk.data.tobytes()]


def decode(frames: Sequence[bytes]) -> Message:
    """The message in `frames`; its data is a read-only view of them."""
    if len(frames) != 2 or len(frames[0]) < _FIXED.size or frames[0][:4] != _MAGIC:
        raise InputError("the peer does not speak sdrwsn's wire format")
    header, buffer = frames
    _, version, marks, sequence, time, count = _FIXED.unpack_from(header)
    if version != WIRE_VERSION:
        raise InputError(f"the peer speaks wire version {version}, and this is {WIRE_VERSION}")
    if len(header) > _FIXED.size + _MAX_DESCRIPTION_BYTES or count > MAX_MESSAGE_BYTES:
        raise InputError("a message's description or item count is over the limit")
    stream, port = _parse_description(header[_FIXED.size :])
    expected_bytes = count * port.dtype.itemsize * math.prod(port.shape)
    if len(buffer) != expected_bytes:
        raise InputError(f"a message holds {len(buffer)} bytes, but announces {expected_bytes}")
    data = np.frombuffer(buffer, port.dtype).reshape(count, *port.shape)
    return Message(stream, sequence, Chunk(data, time, bool(marks & Mark.GAP)), marks)


def stream_name(frames: Sequence[bytes]) -> str | None:
    """Who sent a message that `decode` refuses, if that much can be made out."""
    try:
        return _parse_description(frames[0][_FIXED.size :][:_MAX_DESCRIPTION_BYTES])[0]
    except (InputError, IndexError):
        return None


@lru_cache(maxsize=256)
def _describe(stream: str, port: Port) -> bytes:
    dtype = port.dtype
    kind: object = dtype.str
    if dtype.names:
        kind = [[name, dtype[name].base.str, dtype[name].shape] for name in dtype.names]
    description = json.dumps({"stream": stream, "type": kind, "shape": port.shape}).encode()
    try:
        sendable = _parse_description(description)[1] == port
    except InputError:
        sendable = False
    if not sendable:
        raise InputError(f"cannot send {port}: only numbers and packed records of numbers")
    return description


@lru_cache(maxsize=256)
def _parse_description(text: bytes) -> tuple[str, Port]:
    try:
        description = json.loads(text)
        kind = description["type"]
        if isinstance(kind, str):
            dtype = _number_type(kind)
        else:
            dtype = np.dtype([(name, _number_type(t), _shape(shape)) for name, t, shape in kind])
        if dtype.itemsize == 0:
            raise ValueError("its items are empty")
        return str(description["stream"]), Port(dtype, _shape(description["shape"]))
    except (ValueError, TypeError, KeyError, SyntaxError, RecursionError) as error:
        raise InputError(f"a message's description is malformed: {error}") from None


def _number_type(name: str) -> np.dtype[np.generic]:
    dtype = np.dtype(str(name))
    if dtype.kind not in _NUMBER_KINDS:
        raise ValueError(f"{name!r} is not a number type")
    return dtype


def _shape(sizes: Sequence[int]) -> tuple[int, ...]:
    valid = len(sizes) <= 8 and all(type(size) is int and size >= 0 for size in sizes)
    if not valid or math.prod(max(size, 1) for size in sizes) > MAX_MESSAGE_BYTES:
        raise ValueError(f"{sizes!r} is not a usable shape")
    return tuple(sizes)
