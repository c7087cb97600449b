"""Raw IQ, and the map of any file whose samples are one unbroken stretch."""

from sdrwsn._errors import InputError
from sdrwsn.iq.datatypes import FORMAT_HINT
from sdrwsn.iq.file_map import (
    Dataset,
    FileMap,
    Overrides,
    Segment,
    empty_file_error,
    whole_samples,
)
from sdrwsn.iq.names import read_name
from sdrwsn.iq.storage import StoredFile


def raw_file_map(file: StoredFile, overrides: Overrides) -> FileMap:
    datatype = overrides.datatype or read_name(file.name).datatype
    if datatype is None:
        raise InputError(f"{file.label}: its name does not give the sample type; {FORMAT_HINT}")
    dataset = Dataset(file, datatype, overrides.channels or 1, (0,), (0,))
    samples = whole_samples(file.label, file.size_bytes, dataset.step_bytes)
    inferred = () if overrides.datatype else ("datatype",)
    return unbroken_file_map("raw", dataset, samples, overrides, inferred=inferred)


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
    hints = read_name(dataset.file.name)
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
