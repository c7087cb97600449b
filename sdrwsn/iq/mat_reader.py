"""MATLAB's .mat, versions 4 to 7. Only the headers are read here, and the samples in place.

SciPy's reader loads each variable whole, and one wrong type code crashes the interpreter.
"""

import math
import re
import struct
from collections.abc import Iterator
from typing import IO, NamedTuple

import numpy as np

from sdrwsn._errors import InputError
from sdrwsn.iq.arrays import PlainPart, StoredArray
from sdrwsn.iq.file_map import FileMap, Overrides
from sdrwsn.iq.inflating import zlib_part
from sdrwsn.iq.mat_hdf5 import MAX_DEPTH, hdf5_variables
from sdrwsn.iq.storage import StoredFile
from sdrwsn.iq.variables import MAX_VARIABLES, too_many_variables, variables_file_map

_HEADER_BYTES = 128
_VERSION_5, _VERSION_7_3 = (b"\0\x01IM", b"\x01\0MI"), (b"\0\x02IM", b"\x02\0MI")
_MATRIX, _COMPRESSED = 14, 15
_STRUCT_CLASS = 2
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
# An array's numbers may be stored in a smaller type than its class, if they fit.
_CLASSES = dict(enumerate(("f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"), 6))
_STORED_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_STORED_TYPES |= {12: "i8", 13: "u8"}
_VERSION_4_TYPES = ("f8", "f4", "i4", "i2", "u2", "u1")
_MAX_FIELD_BYTES = 1 << 20
_MAX_AXES = 32


class _Element(NamedTuple):
    code: int
    start_byte: int
    end_byte: int
    next_byte: int


def is_mat(head: bytes) -> bool:
    by_text = re.match(rb"MATLAB \d\.\d MAT-file", head)
    by_version = (
        head[124:128] in _VERSION_5 + _VERSION_7_3 and head[:16].isascii() and all(head[:4])
    )
    return bool(by_text or by_version or _version_4_header(head))


def mat_file_map(file: StoredFile, recording: str | None, overrides: Overrides) -> FileMap:
    head = file.head(_HEADER_BYTES)
    if head[124:] in _VERSION_7_3:
        variables = hdf5_variables(file)
    elif head[124:] in _VERSION_5:
        variables = list(_Walker(file, "<" if head.endswith(b"IM") else ">").variables())
    elif _version_4_header(head):
        variables = list(_version_4_variables(file))
    else:
        raise _damaged(file, "its header is cut off or gives no known version")
    return variables_file_map("MATLAB", file, variables, recording, overrides)


def _damaged(file: StoredFile, problem: str) -> InputError:
    return InputError(f"{file.label}: is a damaged MATLAB file ({problem}); fetch or save it again")


class _Walker:
    """Finds the numeric arrays of versions 5 to 7, also in structs, among nested elements."""

    def __init__(self, file: StoredFile, order: str) -> None:
        self._whole, self._order = file, order
        self._arrays_seen = 0

    def variables(self) -> Iterator[StoredArray]:
        whole, position = self._whole, _HEADER_BYTES
        with whole.open() as stream:
            while position < whole.size_bytes:
                element = self._element(stream, position, whole.size_bytes)
                if element.code == _COMPRESSED:
                    part = zlib_part(whole, element.start_byte, element.end_byte)
                    with part.open() as unpacked:
                        matrix = self._element(unpacked, 0, part.size_bytes)
                        yield from self._arrays(part, unpacked, matrix, ())
                    position = element.end_byte
                else:
                    yield from self._arrays(whole, stream, element, ())
                    position = element.next_byte

    def _arrays(
        self, file: StoredFile, stream: IO[bytes], matrix: _Element, path: tuple[str, ...]
    ) -> Iterator[StoredArray]:
        """`path` holds the names of the structs around a field, and its own."""
        self._arrays_seen += 1
        if self._arrays_seen > MAX_VARIABLES:
            raise too_many_variables(file.label)
        if matrix.code != _MATRIX:
            raise _damaged(file, f"a variable has the type code {matrix.code}")
        if matrix.start_byte == matrix.end_byte:
            return
        inside = self._children(stream, matrix)
        flags = self._integers(stream, next(inside))[0]
        kind, is_complex = flags & 0xFF, bool(flags & _COMPLEX_FLAG)
        if flags & _LOGICAL_FLAG or kind not in (*_CLASSES, _STRUCT_CLASS):
            return
        shape = self._integers(stream, next(inside))
        own_name = _name(self._content(stream, next(inside)))
        if not (path := path or (own_name,))[0]:  # The objects' workspace, which has no name.
            return
        if kind in _CLASSES:
            parts = [self._part(file, next(inside), shape) for _ in range(1 + is_complex)]
            dtype = np.dtype(_CLASSES[kind])
            yield StoredArray(".".join(path), shape, True, dtype, is_complex, tuple(parts))
        elif math.prod(shape) == 1 and len(path) < MAX_DEPTH:
            name_bytes = self._integers(stream, next(inside))[0] or 1
            names = self._content(stream, next(inside))
            for at in range(0, len(names), name_bytes):
                field = _name(names[at : at + name_bytes])
                yield from self._arrays(file, stream, next(inside), (*path, field))

    def _part(self, file: StoredFile, element: _Element, shape: tuple[int, ...]) -> PlainPart:
        if element.code not in _STORED_TYPES:
            raise _damaged(file, f"its numbers have the type code {element.code}")
        dtype = np.dtype(self._order + _STORED_TYPES[element.code])
        if element.end_byte - element.start_byte != math.prod(shape) * dtype.itemsize:
            raise _damaged(file, f"an array does not have the size of its shape, {shape}")
        return PlainPart(file, element.start_byte, dtype)

    def _children(self, stream: IO[bytes], parent: _Element) -> Iterator[_Element]:
        """Endless: asking for one too many is an error."""
        position = parent.start_byte
        while True:
            element = self._element(stream, position, parent.end_byte)
            position = element.next_byte
            yield element

    def _element(self, stream: IO[bytes], position: int, end_byte: int) -> _Element:
        if position + 8 <= end_byte:
            stream.seek(position)
            code, size_bytes = struct.unpack(self._order + "II", stream.read(8))
            if 0 < code >> 16 <= 4:  # Up to four bytes share the eight with their tag.
                end_byte = position + 4 + (code >> 16)
                return _Element(code & 0xFFFF, position + 4, end_byte, position + 8)
            if (end := position + 8 + size_bytes) <= end_byte:
                return _Element(code, position + 8, end, end + -size_bytes % 8)
        raise _damaged(self._whole, "a variable is cut off")

    def _content(self, stream: IO[bytes], element: _Element) -> bytes:
        if element.end_byte - element.start_byte > _MAX_FIELD_BYTES:
            raise _damaged(self._whole, "a variable's header is too long")
        stream.seek(element.start_byte)
        return stream.read(element.end_byte - element.start_byte)

    def _integers(self, stream: IO[bytes], element: _Element) -> tuple[int, ...]:
        stored = self._content(stream, element)
        if len(stored) % 4 or not 0 < len(stored) // 4 <= _MAX_AXES:
            raise _damaged(self._whole, "a variable's flags or shape cannot be read")
        return struct.unpack(f"{self._order}{len(stored) // 4}I", stored)


def _name(stored: bytes) -> str:
    return re.sub(r"\W", "?", stored.partition(b"\0")[0][:64].decode(errors="replace"))


class _Version4Header(NamedTuple):
    name: str
    shape: tuple[int, int]
    dtype: str
    is_numeric: bool
    is_complex: bool
    size_bytes: int


def _version_4_header(head: bytes) -> _Version4Header | None:
    """There is no signature, but five small integers and then a name are as good as one."""
    for machine, order in enumerate("<>" if len(head) > 20 else ""):
        code, rows, columns, imaginary, name_bytes = struct.unpack_from(order + "5I", head)
        precision, kind = divmod(code - 1000 * machine, 10)
        name = head[20 : 20 + name_bytes]
        is_named = len(name) == name_bytes and re.fullmatch(rb"[A-Za-z]\w{0,62}\0", name)
        if is_named and 0 <= precision < len(_VERSION_4_TYPES) and kind <= 2 and imaginary <= 1:
            dtype = order + _VERSION_4_TYPES[precision]
            return _Version4Header(
                _name(name), (rows, columns), dtype, kind == 0, bool(imaginary), 20 + name_bytes
            )
    return None


def _version_4_variables(file: StoredFile) -> Iterator[StoredArray]:
    position = 0
    with file.open() as stream:
        for _ in range(MAX_VARIABLES):
            stream.seek(position)
            if not (header := _version_4_header(stream.read(_HEADER_BYTES))):
                raise _damaged(file, f"no variable starts at byte {position}")
            dtype, parts = np.dtype(header.dtype), []
            position += header.size_bytes
            for _ in range(1 + header.is_complex):
                parts.append(PlainPart(file, position, dtype))
                position += math.prod(header.shape) * dtype.itemsize
            if position > file.size_bytes:
                raise _damaged(file, "a variable is cut off")
            if header.is_numeric:  # This version has no class but double.
                double = np.dtype(float)
                yield StoredArray(
                    header.name, header.shape, True, double, len(parts) > 1, (*parts,)
                )
            if position == file.size_bytes:
                return
    raise too_many_variables(file.label)
