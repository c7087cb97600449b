"""Files that are little more than samples: raw IQ, and NumPy arrays."""

import math
from tokenize import TokenError

import numpy as np

from sdrwsn._errors import InputError
from sdrwsn.iq.datatypes import FORMAT_HINT, Datatype
from sdrwsn.iq.file_map import (
    Dataset,
    FileMap,
    Overrides,
    Segment,
    check_channels,
    empty_file_error,
    whole_samples,
)
from sdrwsn.iq.names import read_name
from sdrwsn.iq.storage import StoredFile, reading, warn


def raw_file_map(file: StoredFile, overrides: Overrides) -> FileMap:
    datatype = overrides.datatype or read_name(file.on_disk).datatype
    if datatype is None:
        raise InputError(f"{file.label}: its name does not give the sample type; {FORMAT_HINT}")
    dataset = Dataset(file, datatype, overrides.channels or 1, (0,), (0,))
    samples = whole_samples(file.label, file.size_bytes, dataset.step_bytes)
    inferred = () if overrides.datatype else ("datatype",)
    return unbroken_file_map("raw", dataset, samples, overrides, inferred=inferred)


def npy_file_map(file: StoredFile, overrides: Overrides) -> FileMap:
    """The first axis is time; the others are flattened into channels."""
    with reading(file.label), file.open() as stream:
        try:
            if np.lib.format.read_magic(stream) == (1, 0):
                shape, by_columns, dtype = np.lib.format.read_array_header_1_0(stream)
            else:
                shape, by_columns, dtype = np.lib.format.read_array_header_2_0(stream)
        except (ValueError, TypeError, SyntaxError, TokenError) as error:
            raise InputError(f"{file.label}: its NumPy header is damaged; save it again") from error
        start_byte = stream.tell()
    if dtype.str[1:] not in ("c8", "c16", "f4", "f8") or by_columns or not shape:
        raise InputError(
            f"{file.label}: is not a complex or float array in C order; "
            "save numpy.ascontiguousarray(samples, numpy.complex64)"
        )
    is_complex = dtype.kind == "c"
    stored = Datatype(is_complex, "f", dtype.itemsize * (4 if is_complex else 8), ">" in dtype.str)
    channels = overrides.channels or check_channels(file.label, math.prod(shape[1:]))
    dataset = Dataset(file, overrides.datatype or stored, channels, (0,), (start_byte,))
    declared_bytes = math.prod(shape) * dtype.itemsize
    if file.size_bytes - start_byte < declared_bytes:
        warn(f"{file.label}: is cut off; reading its whole samples")
    samples = min(declared_bytes, file.size_bytes - start_byte) // dataset.step_bytes
    return unbroken_file_map("NumPy", dataset, samples, overrides)


def unbroken_file_map(
    container: str,
    dataset: Dataset,
    samples: int,
    overrides: Overrides,
    *,
    sample_rate: float | None = None,
    frequency: float | None = None,
    inferred: tuple[str, ...] = (),
) -> FileMap:
    """One segment, described by the user, or else by the file's header, or else by its name."""
    if samples <= 0:
        raise empty_file_error(dataset.file.label)
    hints = read_name(dataset.file.on_disk)
    sample_rate = overrides.sample_rate or sample_rate
    if sample_rate is None and hints.sample_rate:
        sample_rate, inferred = hints.sample_rate, (*inferred, "sample_rate")
    if overrides.frequency is not None:
        frequency = overrides.frequency
    if frequency is None and hints.frequency:
        frequency, inferred = hints.frequency, (*inferred, "frequency")
    return FileMap(
        label=dataset.file.label,
        container=container,
        datatype=dataset.datatype,
        channels=dataset.channels,
        sample_rate=sample_rate,
        frequency=frequency,
        datasets=(dataset,),
        segments=(Segment(0, samples, 0, frequency, False),),
        inferred_from_name=inferred,
    )
