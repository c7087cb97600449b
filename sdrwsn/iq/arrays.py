"""Arrays of any shape and order, read a block at a time as interleaved samples."""

import math
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Protocol

import numpy as np

from sdrwsn._errors import InputError
from sdrwsn._types import Array
from sdrwsn.iq.datatypes import Datatype, sigmf_datatype
from sdrwsn.iq.file_map import Dataset, FileMap, Overrides, check_channels
from sdrwsn.iq.raw import unbroken_file_map
from sdrwsn.iq.storage import BlockAt, StoredFile, computed_file, warn

_BLOCK_BYTES = 1 << 20

ReadSpan = Callable[[int, int], Array]
"""Gives an array from one index up to another along an axis, and whole along the others."""


class Part(Protocol):
    """Stored numbers: all of an array's, or its real or imaginary ones. It is pickled."""

    def start_reading(self, shape: tuple[int, ...], axis: int, opened: ExitStack) -> ReadSpan: ...


@dataclass(frozen=True)
class PlainPart:
    """Numbers one after another in `file`, with the last axis running fastest."""

    file: StoredFile
    start_byte: int
    dtype: np.dtype[Any]

    def start_reading(self, shape: tuple[int, ...], axis: int, opened: ExitStack) -> ReadSpan:
        step_bytes = math.prod(shape[axis + 1 :]) * self.dtype.itemsize
        # A stream for each row, so that none has to rewind a decompressor.
        rows = [opened.enter_context(self.file.open()) for _ in range(math.prod(shape[:axis]))]

        def read(start: int, end: int) -> Array:
            pieces = []
            for row, stream in enumerate(rows):
                stream.seek(self.start_byte + (row * shape[axis] + start) * step_bytes)
                pieces.append(stream.read((end - start) * step_bytes))
                if len(pieces[-1]) < (end - start) * step_bytes:
                    raise EOFError("an array is cut off")
            values = np.frombuffer(b"".join(pieces), self.dtype)
            return values.reshape(*shape[:axis], end - start, *shape[axis + 1 :])

        return read


@dataclass(frozen=True)
class StoredArray:
    """`shape` is as its author saw it; `by_columns`, its parts hold the transpose.

    `dtype` is that of one real number, and says how it is scaled.
    """

    name: str
    shape: tuple[int, ...]
    by_columns: bool
    dtype: np.dtype[Any]
    is_complex: bool
    parts: tuple[Part, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def start_reading(self, axis: int, opened: ExitStack) -> ReadSpan:
        """The spans have `axis` first. A complex array's have a last axis of I and Q."""
        shape = self.shape[::-1] if self.by_columns else self.shape
        stored_axis = len(shape) - 1 - axis if self.by_columns else axis
        readers = [part.start_reading(shape, stored_axis, opened) for part in self.parts]

        def read(start: int, end: int) -> Array:
            numbers = [each for reader in readers for each in _real_arrays(reader(start, end))]
            ordered = [
                np.moveaxis(each.T if self.by_columns else each, axis, 0) for each in numbers
            ]
            return np.stack(ordered, axis=-1) if self.is_complex else ordered[0]

        return read


def number_type(dtype: np.dtype[Any]) -> tuple[np.dtype[Any], bool] | None:
    """The type of one real number and whether there are two, unless `dtype` is not for samples."""
    if dtype.names:  # As UHD's sc16 and MATLAB's complex numbers in HDF5 are stored.
        is_pair = len(dtype.names) == 2 and dtype[0] == dtype[1] and dtype[0].kind in "iuf"
        return (dtype[0], True) if is_pair else None
    return (np.empty(0, dtype).real.dtype, dtype.kind == "c") if dtype.kind in "iufc" else None


def array_file_map(
    container: str,
    file: StoredFile,
    array: StoredArray,
    overrides: Overrides,
    *,
    sample_rate: float | None = None,
    frequency: float | None = None,
) -> FileMap:
    """The longest axis is time, and a real array's axis of two is I and Q. Others are channels."""
    if array.size == 0:
        raise InputError(f"{file.label}: its array is empty; save at least one sample")
    time_axis = _time_axis(array, overrides.channels)
    if time_axis is None:  # Its rows are buffers of one stream.
        array, time_axis = replace(array, shape=(array.size,)), 0
    others = [length for axis, length in enumerate(array.shape) if axis != time_axis]
    columns, asked = math.prod(others), overrides.datatype
    if array.is_complex:
        is_complex = True
    elif asked:
        is_complex = asked.is_complex
    elif overrides.channels:
        is_complex = columns == 2 * overrides.channels
    else:
        is_complex = 2 in others
    is_paired = is_complex and not array.is_complex
    if is_paired and columns > 1 and columns % 2:
        raise InputError(f"{file.label}: its {columns} real columns cannot be pairs of I and Q")
    try:
        channels = check_channels(file.label, max(1, columns // 2) if is_paired else columns)
    except InputError as error:
        raise InputError(
            f"{error}. Its shape is {array.shape}; save it with one axis for time"
        ) from None
    datatype = _datatype(array.dtype, is_complex)
    if asked and asked != datatype:
        warn(f"{file.label}: is a {container} file of {datatype.name}, so --format is ignored")
    pair_axis = len(others) - others[::-1].index(2) if is_paired and 2 in others else -1
    step_bytes = columns * (1 + array.is_complex) * datatype.bits // 8
    interleaved = computed_file(
        file,
        array.shape[time_axis] * step_bytes,
        partial(_start_interleaving, array, time_axis, pair_axis, datatype, step_bytes),
    )
    dataset = Dataset(interleaved, datatype, overrides.channels or channels, (0,), (0,))
    samples = interleaved.size_bytes // dataset.step_bytes
    return unbroken_file_map(
        container, dataset, samples, overrides, sample_rate=sample_rate, frequency=frequency
    )


def _time_axis(array: StoredArray, channels: int | None) -> int | None:
    """The longest that leaves `channels`, if that is given."""
    by_length = sorted(range(len(array.shape)), key=lambda axis: -array.shape[axis])
    if channels is None or array.size in array.shape:
        return by_length[0]
    fitting = (channels,) if array.is_complex else (channels, 2 * channels)
    return next((axis for axis in by_length if array.size // array.shape[axis] in fitting), None)


def _datatype(dtype: np.dtype[Any], is_complex: bool) -> Datatype:
    """Types that no converter has, such as NumPy's default int64, are taken as plain numbers."""
    own = Datatype(is_complex, dtype.kind, 8 * dtype.itemsize, dtype.byteorder == ">")
    return own if sigmf_datatype(own.name) else replace(own, kind="f", bits=32)


def _real_arrays(values: Array) -> list[Array]:
    if values.dtype.names:
        return [values[name] for name in values.dtype.names]
    return [values.real, values.imag] if values.dtype.kind == "c" else [values]


def _start_interleaving(
    array: StoredArray,
    time_axis: int,
    pair_axis: int,
    datatype: Datatype,
    step_bytes: int,
    opened: ExitStack,
) -> BlockAt:
    read, steps = array.start_reading(time_axis, opened), _BLOCK_BYTES // step_bytes

    def block_at(byte: int) -> tuple[int, bytes]:
        start = byte // step_bytes
        values = np.moveaxis(read(start, min(start + steps, array.shape[time_axis])), pair_axis, -1)
        with np.errstate(over="ignore", invalid="ignore"):
            return start * step_bytes, values.astype(datatype.stored_as, copy=False).tobytes()

    return block_at
