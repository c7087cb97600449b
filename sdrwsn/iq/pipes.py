"""Recordings that come through a pipe: read once, in order, and of unknown length."""

import io
import tempfile
import warnings
import weakref
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from sdrwsn._checks import check_count
from sdrwsn._errors import InputError
from sdrwsn._types import Array
from sdrwsn.iq.datatypes import FORMAT_HINT
from sdrwsn.iq.file_map import FileMap, whole_samples
from sdrwsn.iq.formats import find_file_map
from sdrwsn.iq.names import read_name
from sdrwsn.iq.pipe_bytes import PipeBytes
from sdrwsn.iq.reader import IqFile
from sdrwsn.iq.sigmf_fields import MAX_INDEX
from sdrwsn.iq.storage import StoredFile, warn

KEPT_BYTES = 16 << 20  # Two seconds of cf32 at 1 MS/s.
_MAX_SAVED_BYTES = 1 << 30
_TELLING_BYTES = 4096  # Enough to tell any format, and only 0.1 s of the slowest radio.
_PIECE_BYTES = 1 << 20
# A WAV writer that cannot seek puts 0 for the length, or about 2 or 4 GiB.
_WAV_NO_LENGTH_BYTES = 0x7FFF_0000


class IqPipe(IqFile):
    """Raw or WAV samples as they come. `samples` and `segments` count those read so far.

    Its first `KEPT_BYTES` can be read again: `_file_map` describes them, as if they were a file.
    """

    _is_pipe = True

    def __init__(self, pipe: PipeBytes, start: FileMap, size_bytes: int) -> None:
        """`start` is the map of its first bytes. At most `size_bytes` of samples are to come."""
        self._pipe, self._bytes_left = pipe, size_bytes
        self._kept = bytearray()
        self._start, self._dataset = start, start.datasets[0]
        self._why_unreadable = None
        self._closer = weakref.finalize(self, pipe.close)
        self.sample_rate, self.frequency = start.sample_rate, start.frequency
        self.channels, self.datatype = start.channels, start.datatype.name
        self.metadata = {}
        self._count_up_to(0)

    def kept(self) -> IqFile:
        """The first of the samples read so far, as an ordinary file. It outlives the pipe."""
        return IqFile(self._file_map)

    def end(self) -> None:
        """Wait for no more samples. It may be called from any thread, or a signal handler."""
        self._pipe.ended = True

    def call_while_waiting(self, check: Callable[[], object]) -> None:
        self._pipe.while_waiting = check

    def read(self, count: int | None = None, start: int = 0) -> Array:
        """As for a file, but it waits for the samples. Only the kept ones can be read twice."""
        self._check_readable()
        position = check_count("start", start, 0, MAX_INDEX)
        end = MAX_INDEX if count is None else position + check_count("count", count, 0, MAX_INDEX)
        pieces = [np.empty((0, self.channels), np.complex64)]
        while position < end and len(piece := self._piece(position, end - position)):
            pieces.append(piece)
            position += len(piece)
        return np.concatenate(pieces)

    def chunks(self, size: int = 65536) -> Iterator[Array]:
        """All samples in order, as they come: each array has up to `size`."""
        size, position = check_count("size", size, 1, MAX_INDEX), 0
        while len(piece := self._piece(position, size)):
            position += len(piece)
            yield piece

    def __getstate__(self) -> NoReturn:
        raise InputError(f"{self._pipe.label}: a pipe cannot be copied; save it to a file first")

    def _piece(self, start: int, most: int) -> Array:
        self._check_readable()
        step_bytes = self._dataset.step_bytes
        while self.samples < start and self._take(start - self.samples):
            pass
        if start >= self.samples:
            stored = self._take(most)
        elif not (stored := bytes(self._kept[start * step_bytes : (start + most) * step_bytes])):
            raise InputError(
                f"{self._pipe.label}: sample {start} has gone by; a pipe keeps only its first "
                f"{len(self._kept) // step_bytes}, so save it to a file to go back"
            )
        return self._dataset.decode(stored)

    def _take(self, most: int) -> bytes:
        step_bytes = self._dataset.step_bytes
        if self._bytes_left < step_bytes:
            return b""
        stored = self._pipe.take(min(most * step_bytes, _PIECE_BYTES, self._bytes_left), step_bytes)
        self._bytes_left = self._bytes_left - len(stored) if stored else 0
        self._kept += stored[: KEPT_BYTES // step_bytes * step_bytes - len(self._kept)]
        self._count_up_to(self.samples + len(stored) // step_bytes)
        if not stored:
            size_bytes = self.samples * step_bytes + len(self._pipe.peek(0))
            whole_samples(self._pipe.label, size_bytes, step_bytes)
        elif self._bytes_left < step_bytes and len(self._pipe.peek(_PIECE_BYTES)) >= _PIECE_BYTES:
            warn(f"{self._pipe.label}: what follows the samples that it declares is left out")
        return stored

    def _count_up_to(self, samples: int) -> None:
        segment, kept, pipe = self._start.segments[0], self._kept, self._pipe
        self.samples, self.segments = samples, (segment._replace(count=samples),)
        file = StoredFile(pipe.label, len(kept), lambda: io.BytesIO(kept), pipe.path, len(kept))
        self._file_map = replace(
            self._start,
            label=pipe.label,
            datasets=(replace(self._dataset, file=file, run_bytes=(0,)),),
            segments=(segment._replace(count=len(kept) // self._dataset.step_bytes),),
        )


def open_pipe(name: str, **options: Any) -> IqFile:
    """Raw samples and WAV stream. Any other format is saved to a temporary file, and read there."""
    pipe = PipeBytes(name)
    try:
        pipe.unpack_if_gzip()
        if not (head := pipe.peek(_TELLING_BYTES)):
            raise InputError(f"{pipe.label}: is empty; the program that writes to it sent nothing")
        return _streamed(pipe, head, options) or _saved(pipe, options)
    except BaseException:
        pipe.close()
        raise


def _streamed(pipe: PipeBytes, head: bytes, options: dict[str, Any]) -> IqPipe | None:
    """None, unless the samples lie in one run that starts within `head`."""
    typed = options["datatype"] or read_name(Path(_copy_name(pipe))).datatype
    start = _map_of_head(pipe, head, options)
    if not typed and not start:
        start = _map_of_head(pipe, head, options | {"datatype": "cu8"})
        if start and start.container == "raw":
            raise InputError(f"{pipe.label}: does not give its sample type; {FORMAT_HINT}")
        return None
    if not start or start.container not in ("raw", "WAV") or len(start.datasets[0].run_bytes) > 1:
        return None
    if start.channel_order == "planar":
        return None
    start_byte, size_bytes = start.datasets[0].run_bytes[0], MAX_INDEX
    if start.container == "WAV":
        declared_bytes = int.from_bytes(head[start_byte - 4 : start_byte], "little")
        if head[12:16] == b"ds64":
            size_bytes = int.from_bytes(head[28:36], "little") or MAX_INDEX
        elif 0 < declared_bytes < _WAV_NO_LENGTH_BYTES:
            size_bytes = declared_bytes
    pipe.take(start_byte)
    return IqPipe(pipe, start, size_bytes)


def _map_of_head(pipe: PipeBytes, head: bytes, options: dict[str, Any]) -> FileMap | None:
    """What `head` would be as a file, or None if it cannot be read without the rest."""
    with tempfile.TemporaryDirectory(prefix="sdrwsn-") as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It is cut off, of course.
        path = Path(folder, _copy_name(pipe))
        path.write_bytes(head)
        try:
            return find_file_map(path, **options)
        except InputError as error:
            if folder not in str(error):  # An option is wrong, whatever follows.
                raise
    return None


def _saved(pipe: PipeBytes, options: dict[str, Any]) -> IqFile:
    with ExitStack() as stack:
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="sdrwsn-"))
        path = Path(folder, _copy_name(pipe))
        with path.open("wb") as copy:
            while block := pipe.take(_PIECE_BYTES):
                if copy.tell() + len(block) > _MAX_SAVED_BYTES:
                    raise InputError(
                        f"{pipe.label}: is neither raw samples nor WAV, and of other formats a "
                        "pipe may hold 1 GiB; save it to a file first"
                    )
                copy.write(block)
        pipe.close()
        with _renamed(str(path), pipe.label):
            file = IqFile(replace(find_file_map(path, **options), label=pipe.label))
        stack.callback(file._closer)
        file._closer = weakref.finalize(file, stack.pop_all().close)
        return file


def _copy_name(pipe: PipeBytes) -> str:
    """The pipe's own, which may give the type and rate."""
    return pipe.path.name.removesuffix(".gz") if pipe.is_gzip else pipe.path.name


@contextmanager
def _renamed(path: str, label: str) -> Iterator[None]:
    """Messages name the pipe, not its temporary copy."""
    try:
        with warnings.catch_warnings(record=True) as caught:
            yield
    except InputError as error:
        raise InputError(str(error).replace(path, label)) from None
    for warning in caught:
        warn(str(warning.message).replace(path, label))
