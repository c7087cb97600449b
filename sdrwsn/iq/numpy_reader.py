"""NumPy's .npy, and .npz, a zip archive of them."""

import io
import math
from dataclasses import replace
from tokenize import TokenError

import numpy as np

from sdrwsn._errors import InputError
from sdrwsn.iq.archives import Archive
from sdrwsn.iq.arrays import PlainPart, StoredArray, array_file_map, number_type
from sdrwsn.iq.file_map import FileMap, Overrides
from sdrwsn.iq.storage import StoredFile, warn
from sdrwsn.iq.variables import component_of, variables_file_map

_MAX_HEADER_BYTES = 1 << 16


def is_npy(head: bytes) -> bool:
    return head.startswith(b"\x93NUMPY")


def is_npz(archive: Archive) -> bool:
    return bool(archive.names()) and all(name.endswith(".npy") for name in archive.names())


def npy_file_map(file: StoredFile, overrides: Overrides) -> FileMap:
    array = _array(file, "")
    if array is None:
        raise InputError(
            f"{file.label}: its NumPy array does not hold numbers; "
            "save numpy.asarray(samples, numpy.complex64)"
        )
    return array_file_map("NumPy", file, array, overrides)


def npz_file_map(
    file: StoredFile, archive: Archive, recording: str | None, overrides: Overrides
) -> FileMap:
    members = {name.removesuffix(".npy"): archive.find(name) for name in archive.names()}
    arrays = [_array(member, name) for name, member in members.items() if member]
    return variables_file_map("NumPy .npz", file, [*filter(None, arrays)], recording, overrides)


def _array(file: StoredFile, name: str) -> StoredArray | None:
    stream = io.BytesIO(file.head(_MAX_HEADER_BYTES))
    try:
        if np.lib.format.read_magic(stream) == (1, 0):
            shape, by_columns, dtype = np.lib.format.read_array_header_1_0(stream)
        else:
            shape, by_columns, dtype = np.lib.format.read_array_header_2_0(stream)
        if min(shape := shape or (1,)) < 0:
            raise ValueError(shape)
    except (ValueError, TypeError, SyntaxError, TokenError) as error:
        raise InputError(f"{file.label}: its NumPy header is damaged; save it again") from error
    start_byte = stream.tell()
    if not (number := number_type(dtype)):
        return None
    if dtype.names and (half := component_of(dtype.names[0])) and half[0] == "Q":
        dtype = dtype[[*dtype.names[::-1]]]
    array = StoredArray(name, shape, by_columns, *number, (PlainPart(file, start_byte, dtype),))
    stored_values = (file.size_bytes - start_byte) // dtype.itemsize
    if stored_values > array.size:
        warn(
            f"{file.label}: what follows its first array is left out; save all samples as one array"
        )
    return array if stored_values >= array.size else _cut(file.label, array, stored_values)


def _cut(label: str, array: StoredArray, stored_values: int) -> StoredArray:
    """Whole samples are left only where time is the axis that runs slowest."""
    shape = list(array.shape)
    time_axis = shape.index(max(shape))
    slower = shape[time_axis + 1 :] if array.by_columns else shape[:time_axis]
    shape[time_axis] = stored_values // (array.size // shape[time_axis])
    if math.prod(slower) > 1 or shape[time_axis] < max(shape):
        raise InputError(
            f"{label}: is cut off, with {stored_values} of the values of its NumPy array of shape "
            f"{array.shape}; fetch or make it again"
        )
    warn(f"{label}: is cut off; reading its whole samples")
    return replace(array, shape=tuple(shape))
