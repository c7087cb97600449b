"""Reading the samples of any IQ file, in bounded memory."""

import os
import weakref
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import ExitStack
from typing import IO, Any

import numpy as np
from typing_extensions import Self

from sdrwsn._checks import check_count
from sdrwsn._errors import InputError
from sdrwsn._types import Array
from sdrwsn._units import FREQUENCY, RATE, as_number
from sdrwsn.iq.file_map import Dataset, FileMap, Segment
from sdrwsn.iq.formats import find_file_map
from sdrwsn.iq.pipe_bytes import is_pipe, redirected_file
from sdrwsn.iq.sigmf_fields import MAX_INDEX
from sdrwsn.iq.storage import reading

RATE_HINT = "pass --rate HZ (sample_rate= in Python)"

_PIECE_BYTES = 1 << 20


class IqFile:
    """An open recording, as `open_iq` returns it.

    It can be pickled and copied. A copy holds no samples: it opens the same files by their absolute
    paths, and reading it raises InputError if they had by then gone or changed size.

    Attributes:
        sample_rate: Samples per second, or None if unknown.
        frequency: The centre frequency in Hz at the start, or None if unknown.
        channels: The number of channels.
        samples: The number of samples in each channel.
        datatype: How samples are stored, by its SigMF name, such as "ci16_le".
        segments: The stretches between gaps and retunes, each a named tuple
            (file_start, count, stream_start, frequency, gap).
        metadata: The SigMF JSON; empty for other formats. Annotations beyond about 16 MiB come
            as a read-only sequence that decodes them on demand, in place of a list.
    """

    _is_pipe = False  # If so, its length is known only at its end.

    def __init__(self, file_map: FileMap) -> None:
        self.sample_rate: float | None = file_map.sample_rate
        self.frequency: float | None = file_map.frequency
        self.channels: int = file_map.channels
        self.samples: int = file_map.samples
        self.datatype: str = file_map.datatype.name
        self.segments: tuple[Segment, ...] = file_map.segments
        self.metadata: dict[str, Any] = file_map.metadata
        self._file_map = file_map
        self._why_unreadable: str | None = None
        self._open()

    def read(self, count: int | None = None, start: int = 0) -> Array:
        """`count` samples from `start` on, as complex64 of shape (samples, channels).

        There are fewer where the file ends first. Integers are scaled so that full scale is 1,
        and real samples have a zero imaginary part. Gaps are not filled: see `segments`.
        """
        self._check_readable()
        start = check_count("start", start, 0, MAX_INDEX)
        count = self.samples if count is None else check_count("count", count, 0, MAX_INDEX)
        samples = np.empty((max(0, min(count, self.samples - start)), self.channels), np.complex64)
        column = 0
        for dataset, stream in zip(self._file_map.datasets, self._streams, strict=True):
            with reading(dataset.file.label):
                _fill(samples[:, column : column + dataset.channels], dataset, stream, start)
            column += dataset.channels
        return samples

    def chunks(self, size: int = 65536) -> Iterator[Array]:
        """All samples in order, `size` at a time; the last array may be shorter."""
        self._check_readable()
        size = check_count("size", size, 1, MAX_INDEX)
        return (self.read(size, start) for start in range(0, self.samples, size))

    def verify(self) -> None:
        """Raise InputError if a stored SHA-512 does not match. Without one, do nothing."""
        for file, stored in self._file_map.checksums:
            actual = file.sha512()
            if actual != stored.strip().lower():
                raise InputError(
                    f"{file.label}: sha512 mismatch ({actual[:16]}... where the checksum says "
                    f"{stored[:16]}...); the file was damaged or changed, so restore it"
                )

    def close(self) -> None:
        self._why_unreadable = f"{self._file_map.label}: has been closed; open it again"
        self._closer()

    def __getstate__(self) -> dict[str, Any]:
        return {key: item for key, item in vars(self).items() if key not in ("_streams", "_closer")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _streams=[], _closer=lambda: None)
        if self._why_unreadable:
            return
        try:
            for dataset in self._file_map.datasets:
                dataset.file.check_size()
            self._open()
        except InputError as error:
            # Raised from here, it would hang a process pool and never reach the caller.
            self._why_unreadable = str(error)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def __repr__(self) -> str:
        shape = f"{self.samples} x {self.channels} {self.datatype}"
        return f"<IqFile {self._file_map.label!r}: {shape}, sample_rate={self.sample_rate}>"

    def _open(self) -> None:
        datasets = self._file_map.datasets
        with ExitStack() as stack, reading(self._file_map.label):
            self._streams = [stack.enter_context(dataset.file.open()) for dataset in datasets]
            self._closer = weakref.finalize(self, stack.pop_all().close)

    def _check_readable(self) -> None:
        if self._why_unreadable:
            raise InputError(self._why_unreadable)
        if not self._file_map.datasets:
            raise InputError(f"{self._file_map.label}: is metadata only; put its dataset beside it")


def open_iq(
    path: str | os.PathLike[str],
    *,
    datatype: str | None = None,
    sample_rate: float | str | None = None,
    frequency: float | str | None = None,
    channels: int | None = None,
    recording: str | None = None,
    swap_iq: bool = False,
    channel_order: str = "interleaved",
) -> IqFile:
    """Open a SigMF, raw, WAV, File Meta, SDRangel, MATLAB, NumPy or text recording.

    For SigMF, `path` is either file of a pair, their base name, a collection, an archive or a
    folder; `recording` names one recording, or variable, where there are several. `datatype` (cu8,
    cs8, cs16, cf32 or a SigMF name), `sample_rate` and `frequency` in Hz, and the number of
    interleaved `channels` win over what the file and its name say. `swap_iq` is for a file with Q
    before I. `channel_order` is "planar" if each channel is stored whole, one after another, or
    "iiqq" if every channel's I comes before their Qs.

    A cut-off file gives its whole samples and an InputWarning; an unusable one, an InputError.
    "-" is standard input. It and named pipes are read as the samples come: use `chunks`.
    """
    options: dict[str, Any] = {
        "datatype": datatype,
        "sample_rate": as_number("sample_rate", sample_rate, RATE),
        "frequency": as_number("frequency", frequency, FREQUENCY),
        "channels": channels,
        "recording": recording,
        "swap_iq": swap_iq,
        "channel_order": channel_order,
    }
    path = redirected_file(os.fspath(path)) or path
    if is_pipe(os.fspath(path)):
        from sdrwsn.iq.pipes import open_pipe

        return open_pipe(os.fspath(path), **options)
    return IqFile(find_file_map(path, **options))


def require_sample_rate(file: IqFile) -> float:
    """The file's sample rate, for work that cannot do without it."""
    if file.sample_rate is None:
        raise InputError(f"{file._file_map.label}: its sample rate is unknown; {RATE_HINT}")
    return file.sample_rate


def _fill(target: Array, dataset: Dataset, stream: IO[bytes], start: int) -> None:
    step_bytes, run_starts = dataset.step_bytes, dataset.run_starts
    position, end = start, start + len(target)
    while position < end:
        run = bisect_right(run_starts, position) - 1
        run_end = run_starts[run + 1] if run + 1 < len(run_starts) else end
        count = min(min(run_end, end) - position, _PIECE_BYTES // step_bytes)
        stream.seek(dataset.run_bytes[run] + (position - run_starts[run]) * step_bytes)
        stored = stream.read(count * step_bytes)
        if len(stored) < count * step_bytes:
            raise InputError(f"{dataset.file.label}: became shorter while open; open it again")
        row = position - start
        target[row : row + count] = dataset.decode(stored)
        position += count
