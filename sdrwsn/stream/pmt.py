"""GNU Radio's serialised polymorphic types (PMTs): a type byte, then big-endian contents."""

import struct
from contextlib import suppress
from enum import IntEnum
from typing import Any

import numpy as np

from sdrwsn._errors import InputError
from sdrwsn._types import Array

MAX_DEPTH = 64
MAX_VALUES = 2**20
"""Per message. A value of one byte can grow into a Python object of a hundred."""


class _Type(IntEnum):
    TRUE = 0x00
    FALSE = 0x01
    SYMBOL = 0x02
    INT32 = 0x03
    DOUBLE = 0x04
    COMPLEX = 0x05
    NIL = 0x06
    PAIR = 0x07
    VECTOR = 0x08
    DICT = 0x09
    UNIFORM_VECTOR = 0x0A
    UINT64 = 0x0B
    TUPLE = 0x0C
    INT64 = 0x0D


_CONSTANTS: dict[int, bool | None] = {_Type.TRUE: True, _Type.FALSE: False, _Type.NIL: None}
_NUMBER_FORMATS: dict[int, str] = {
    _Type.INT32: ">i",
    _Type.DOUBLE: ">d",
    _Type.UINT64: ">Q",
    _Type.INT64: ">q",
}
# In the order of their codes.
_ELEMENT_DTYPES = ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8", "c8", "c16")


def serialise(value: bool | str | int) -> bytes:
    """A boolean, a symbol or a signed integer: all that our own tags need."""
    if isinstance(value, bool):
        return bytes([_Type.TRUE if value else _Type.FALSE])
    if isinstance(value, str):
        text = value.encode()
        return struct.pack(">BH", _Type.SYMBOL, len(text)) + text
    return struct.pack(">Bq", _Type.INT64, value)


class PmtReader:
    """Reads Python values from `buffer`, advancing `position`.

    >>> PmtReader(bytes.fromhex("07 02 0002 6869 03 fffffffe")).value()
    ('hi', -2)
    """

    def __init__(self, buffer: bytes, position: int = 0) -> None:
        self._buffer = buffer
        self._values_read = 0
        self.position = position

    def unpack(self, layout: str) -> tuple[Any, ...]:
        """Plain fields in the notation of `struct`."""
        return struct.unpack(layout, self._take(struct.calcsize(layout)))

    def value(self, depth: int = 0) -> Any:
        """The next PMT, which lies inside `depth` containers."""
        _check_depth(depth)
        self._values_read += 1
        if self._values_read > MAX_VALUES:
            raise InputError(f"they hold more than {MAX_VALUES} values")
        (code,) = self._take(1)
        if code in _CONSTANTS:
            return _CONSTANTS[code]
        if code in _NUMBER_FORMATS:
            return self.unpack(_NUMBER_FORMATS[code])[0]
        match code:
            case _Type.SYMBOL:
                return self._take(*self.unpack(">H")).decode(errors="surrogateescape")
            case _Type.COMPLEX:
                return complex(*self.unpack(">dd"))
            case _Type.VECTOR | _Type.TUPLE:
                items = [self.value(depth + 1) for _ in range(*self.unpack(">I"))]
                return items if code == _Type.VECTOR else tuple(items)
            case _Type.UNIFORM_VECTOR:
                return self._uniform_vector()
            case _Type.PAIR:
                return self._pairs(depth)
            case _Type.DICT:
                return self._dict(depth)
        raise InputError(f"PMT type {code:#04x} is unknown")

    def _pairs(self, depth: int) -> Any:
        # A list is a chain of pairs. Following it in a loop keeps length from counting as depth.
        heads = [self.value(depth + 1)]
        while self._skip(_Type.PAIR):
            heads.append(self.value(depth + 1))
        tail = self.value(depth + 1)
        if tail is None:
            return heads
        _check_depth(depth + len(heads))
        for head in reversed(heads):
            tail = (head, tail)
        return tail

    def _dict(self, depth: int) -> Any:
        entries = []
        while True:
            if not self._skip(_Type.PAIR, _Type.DICT):
                raise InputError("a dictionary entry is not a pair")
            entries.append((self.value(depth + 1), self.value(depth + 1)))
            if self._skip(_Type.NIL):
                break
            if not self._skip(_Type.DICT, _Type.PAIR):
                raise InputError("a dictionary does not end in nil")
        entries.reverse()  # The newest entry comes first.
        with suppress(TypeError):  # Any PMT can be a key, but Python cannot hash them all.
            return dict(entries)
        return entries

    def _uniform_vector(self) -> Array:
        code, count, padding_bytes = self.unpack(">BIB")
        if code >= len(_ELEMENT_DTYPES):
            raise InputError(f"uniform vector type {code:#04x} is unknown")
        self._take(padding_bytes)
        dtype = np.dtype(_ELEMENT_DTYPES[code])
        elements = self._take(count * dtype.itemsize)
        return np.frombuffer(elements, dtype.newbyteorder(">")).astype(dtype)

    def _skip(self, *codes: _Type) -> bool:
        """Step over the next byte if it is one of `codes`."""
        found = self.position < len(self._buffer) and self._buffer[self.position] in codes
        self.position += found
        return found

    def _take(self, num_bytes: int) -> bytes:
        if num_bytes > len(self._buffer) - self.position:
            raise InputError("they run past the end of the message")
        self.position += num_bytes
        return self._buffer[self.position - num_bytes : self.position]


def _check_depth(depth: int) -> None:
    if depth > MAX_DEPTH:
        raise InputError(f"a value is nested more than {MAX_DEPTH} deep")
