"""MATLAB's version 7.3, which is HDF5 with each array transposed. It needs h5py."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from sdrwsn._errors import InputError
from sdrwsn._types import Array
from sdrwsn.iq.arrays import ReadSpan, StoredArray, number_type
from sdrwsn.iq.storage import StoredFile
from sdrwsn.iq.variables import MAX_VARIABLES, too_many_variables

MAX_DEPTH = 8  # Of structs in structs.
_MAX_CHUNK_BYTES = 256 << 20  # HDF5 unpacks a chunk whole.
_CACHE_BYTES = 32 << 20
_MAX_RATIO = 1100  # Deflate's best is 1032, so a larger array was declared but never stored.


@dataclass(frozen=True)
class _Hdf5Part:
    file: StoredFile
    path: str

    def start_reading(self, shape: tuple[int, ...], axis: int, opened: ExitStack) -> ReadSpan:
        with _reading_hdf5(self.file):
            dataset = _open(self.file, opened)[self.path]
            self._check(dataset)
        if dataset.shape != shape:
            raise InputError(
                f"{self.file.label}: --channels does not fit the shape {dataset.shape[::-1]}"
            )

        def read(start: int, end: int) -> Array:
            with _reading_hdf5(self.file):
                return dataset[(slice(None),) * axis + (slice(start, end),)]

        return read

    def _check(self, dataset: Any) -> None:
        if dataset.external or dataset.is_virtual:
            raise ValueError(f"{self.path} lies in other files")
        if dataset.nbytes > _MAX_RATIO * self.file.size_bytes:
            raise ValueError(f"{self.path} is larger than the file can hold")
        if np.prod(dataset.chunks or 1, dtype=float) * dataset.dtype.itemsize > _MAX_CHUNK_BYTES:
            raise ValueError(f"{self.path} has chunks of over {_MAX_CHUNK_BYTES >> 20} MiB")


def hdf5_variables(file: StoredFile) -> list[StoredArray]:
    try:
        import h5py
    except ImportError:
        raise InputError(
            f"{file.label}: is a MATLAB 7.3 file, which needs h5py; run pip install h5py "
            "(the extra sdrwsn[matlab]), or save it with -v7"
        ) from None
    arrays, items_seen = [], 0
    with _reading_hdf5(file), ExitStack() as opened:
        groups = [(_open(file, opened), 1)]
        for group, depth in groups:
            for name in group:
                if (items_seen := items_seen + 1) > MAX_VARIABLES:
                    raise too_many_variables(file.label)
                # Cells and objects lie under names with #, and other links may leave the file.
                link = group.get(name, getlink=True)
                if name.startswith("#") or not isinstance(link, h5py.HardLink):
                    continue
                item = group[name]
                if isinstance(item, h5py.Group):
                    if depth < MAX_DEPTH and "MATLAB_sparse" not in item.attrs:
                        groups.append((item, depth + 1))
                elif isinstance(item, h5py.Dataset) and (array := _array(file, item)):
                    arrays.append(array)
    return arrays


def _array(file: StoredFile, dataset: Any) -> StoredArray | None:
    # These mark text, logicals, empty arrays and objects, which are all stored as integers.
    marks = ("MATLAB_int_decode", "MATLAB_empty", "MATLAB_object_decode")
    number = number_type(dataset.dtype)
    if not number or not dataset.shape or any(mark in dataset.attrs for mark in marks):
        return None
    name = dataset.name.strip("/").replace("/", ".")
    return StoredArray(name, dataset.shape[::-1], True, *number, (_Hdf5Part(file, dataset.name),))


def _open(file: StoredFile, opened: ExitStack) -> Any:
    import h5py

    source = opened.enter_context(file.open()) if file.unpacked_name else file.on_disk
    return opened.enter_context(h5py.File(source, "r", locking=False, rdcc_nbytes=_CACHE_BYTES))


@contextmanager
def _reading_hdf5(file: StoredFile) -> Iterator[None]:
    """h5py reports damage by almost any built-in exception."""
    try:
        yield
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"{file.label}: is a MATLAB 7.3 file that is damaged or cannot be read ({error}); "
            "fetch or save it again"
        ) from error
