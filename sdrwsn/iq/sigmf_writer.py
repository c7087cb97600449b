"""Writing a SigMF pair that can be opened at any moment, even after a crash."""

import hashlib
import json
import os
from bisect import bisect_right
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

import numpy as np
from typing_extensions import Self

from sdrwsn._checks import check_count, check_number
from sdrwsn._disk import is_disk_full
from sdrwsn._errors import InputError, RunError
from sdrwsn._types import Array
from sdrwsn._version import __version__
from sdrwsn.iq import sigmf_fields as keys
from sdrwsn.iq.annotation_spool import AnnotationSpool
from sdrwsn.iq.datatypes import parse_datatype
from sdrwsn.iq.file_map import MAX_CHANNELS, MAX_HZ

_SIGMF_VERSION = "1.2.0"


class SigmfWriter:
    """Writes `base_path`.sigmf-data and `base_path`.sigmf-meta, making their folder if need be.

    Until `close`, the metadata on disk is marked unfinished and lists every gap so far, but no
    annotations. `samples` counts what was written, and `clipped` the I and Q values that were
    beyond the full scale of an integer datatype.
    """

    def __init__(
        self,
        base_path: str | os.PathLike[str],
        *,
        sample_rate: float | None,
        frequency: float | None,
        channels: int,
        datatype: str = "cf32_le",
        global_fields: Mapping[str, Any] | None = None,
        overwrite: bool = False,
    ) -> None:
        base = keys.base_name(str(Path(base_path)))
        self.meta_path = Path(base + keys.META_SUFFIX)
        self.data_path = Path(base + keys.DATA_SUFFIX)
        self.samples = self.clipped = 0
        self._datatype = parse_datatype(datatype)
        self._channels = check_count("channels", channels, 1, MAX_CHANNELS)
        self._step_bytes = self._datatype.sample_bytes * self._channels
        self._global: dict[str, Any] = {
            "core:version": _SIGMF_VERSION,
            "core:datatype": self._datatype.name,
            "core:num_channels": self._channels,
            "core:recorder": f"sdrwsn {__version__}",
        }
        if sample_rate is not None:
            rate = check_number("sample_rate", sample_rate, 0, MAX_HZ, above=True)
            self._global["core:sample_rate"] = rate
        self._add_global_fields(global_fields)
        self._captures: list[bytes] = []
        self._file_starts: list[int] = []
        self._stream_starts: list[int] = []
        self._next_time = 0
        self._gap_pending = self._failed = False
        self._next_capture: Mapping[str, Any] | None = None
        self.retune(frequency)
        self._annotations = AnnotationSpool(self.data_path.parent)
        self._digest = hashlib.sha512()
        self._data = self._create(overwrite)

    def write(self, samples: Array, time: int | None = None, gap: bool = False) -> Array:
        """Append `samples` of shape (n, channels), and return them as they will read back.

        `time` is the stream position of the first one; by default they follow on. A jump in it,
        or `gap` for a loss of unknown length, opens a new capture.
        """
        self._check_open()
        samples = np.asarray(samples)
        if samples.shape[1:] != (self._channels,) and (samples.ndim, self._channels) != (1, 1):
            raise InputError(
                f"{self.data_path}: samples must have the shape (n, {self._channels}), "
                f"not {samples.shape}"
            )
        if time is None:
            time = self._next_time
        time = check_count(f"{self.data_path}: time", time, self._next_time, keys.MAX_INDEX)
        stored, clipped = self._datatype.encode(samples)
        self._gap_pending |= bool(gap)
        if stored:
            with self._writing():
                if time != self._next_time or self._gap_pending or self._next_capture is not None:
                    self._open_capture(time)
                self._append(stored)
            self._next_time = time + len(samples)
            self.clipped += clipped
        return self._datatype.decode(stored, self._channels)

    def retune(self, frequency: float | None, fields: Mapping[str, Any] | None = None) -> None:
        """The next sample opens a capture at `frequency`, with `fields` such as core:datetime."""
        self._tuning = {}
        if frequency is not None:
            self._tuning["core:frequency"] = check_number("frequency", frequency, -MAX_HZ, MAX_HZ)
        self._next_capture = json.loads(self._encode(fields or {}))

    def annotate(self, stream_time: int, count: int, fields: Mapping[str, Any]) -> None:
        """Describe `count` samples from `stream_time`, in any order, before or after writing them.

        The annotation is trimmed to the samples that were recorded, and dropped if none was.
        """
        self._check_open()
        stream_time = check_count("stream_time", stream_time, -keys.MAX_INDEX, keys.MAX_INDEX)
        count = check_count("count", count, 0, keys.MAX_INDEX)
        if "core:sample_start" in fields or "core:sample_count" in fields:
            raise InputError("an annotation's place is given by stream_time and count, not fields")
        text = self._encode(fields)
        with self._writing():
            self._annotations.add(stream_time, count, text)

    def close(self, global_fields: Mapping[str, Any] | None = None) -> None:
        """Write the final metadata. After a failed write it stays marked as unfinished."""
        if self._data.closed:
            return
        try:
            if self._failed:
                with suppress(OSError):
                    self._save_metadata(self._captures, self._placed_annotations())
                return
            self._add_global_fields(global_fields)
            size_bytes = self.samples * self._step_bytes
            ending = {"core:sha512": self._digest.hexdigest(), keys.DATASET_BYTES_KEY: size_bytes}
            with self._writing():
                self._data.truncate(size_bytes)  # An interrupted write may have left more.
                self._save_metadata(self._captures, self._placed_annotations(), ending)
        finally:
            self._data.close()
            with suppress(OSError):
                self._annotations.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _resume(self) -> None:
        """After a failed write: take samples again, which will open a capture of their own."""
        while self._file_starts and self._file_starts[-1] == self.samples:
            del self._captures[-1], self._file_starts[-1], self._stream_starts[-1]
        self._data.seek(self.samples * self._step_bytes)
        self._failed, self._next_capture = False, {}

    def _create(self, overwrite: bool) -> IO[bytes]:
        data = None
        try:
            self.data_path.parent.mkdir(parents=True, exist_ok=True)
            for path in (self.meta_path, self.data_path):
                if overwrite:
                    path.unlink(missing_ok=True)
                elif os.path.lexists(path):
                    raise InputError(f"{path}: already exists; choose another name or pass --force")
            # Unbuffered, so that whatever `write` has accepted survives a kill.
            data = self.data_path.open("xb", buffering=0)
            self._save_metadata([self._encode({"core:sample_start": 0, **self._tuning})])
        except OSError as error:
            if data:
                data.close()
                self.data_path.unlink()
            kind = RunError if is_disk_full(error) else InputError
            raise kind(f"{self.data_path}: cannot be created: {_cause(error)}") from error
        return data

    def _open_capture(self, time: int) -> None:
        capture = {**(self._next_capture or {}), "core:sample_start": self.samples, **self._tuning}
        if time != self.samples:
            capture["core:global_index"] = time
        if self._gap_pending and (time == self._next_time or not self.samples):
            capture[keys.GAP_KEY] = True
        self._captures.append(self._encode(capture))
        self._file_starts.append(self.samples)
        self._stream_starts.append(time)
        self._gap_pending, self._next_capture = False, None
        # Before the samples, so that no crash can leave them joined across the gap.
        self._save_metadata(self._captures)

    def _append(self, stored: bytes) -> None:
        view, written_bytes = memoryview(stored), 0
        try:
            while written_bytes < len(view):
                written_bytes += self._data.write(view[written_bytes:])
        finally:
            count = written_bytes // self._step_bytes
            self.samples += count
            self._digest.update(view[: count * self._step_bytes])

    def _file_position(self, stream_time: int) -> int:
        """How many recorded samples come before `stream_time`."""
        following = bisect_right(self._stream_starts, stream_time)
        if not following:
            return 0
        end = self._file_starts[following] if following < len(self._file_starts) else self.samples
        elapsed = stream_time - self._stream_starts[following - 1]
        return min(self._file_starts[following - 1] + elapsed, end)

    def _placed_annotations(self) -> Iterator[bytes]:
        for stream_time, count, text in self._annotations:
            start = self._file_position(stream_time)
            recorded = self._file_position(stream_time + max(count, 1)) - start
            if recorded:
                place = b'{"core:sample_start": %d, "core:sample_count": %d'
                yield place % (start, min(recorded, count)) + (
                    b"}" if text == b"{}" else b", " + text[1:]
                )

    def _add_global_fields(self, fields: Mapping[str, Any] | None) -> None:
        if reserved := keys.DATASET_KEYS.intersection(fields or ()):
            raise InputError(f"{self.meta_path}: the writer itself sets {min(reserved)}")
        self._global |= json.loads(self._encode(fields or {}))
        declared = self._global.get("core:extensions", [])
        others = [entry for entry in declared if entry.get("name") != keys.EXTENSION["name"]]
        self._global["core:extensions"] = [*others, keys.EXTENSION]

    def _save_metadata(
        self,
        captures: Iterable[bytes],
        annotations: Iterable[bytes] = (),
        ending: Mapping[str, Any] | None = None,
    ) -> None:
        fields = {**self._global, **(ending or {keys.UNFINISHED_KEY: True})}
        draft = self.meta_path.with_name(f".{self.meta_path.name}.part")
        try:
            draft.unlink(missing_ok=True)
            with draft.open("xb") as stream:
                stream.write(json.dumps({"global": fields}, indent=2).encode().removesuffix(b"\n}"))
                for name, items in ((b"captures", captures), (b"annotations", annotations)):
                    stream.write(b',\n  "%b": [' % name)
                    for number, item in enumerate(items):
                        stream.write((b",\n    " if number else b"\n    ") + item)
                    stream.write(b"\n  ]")
                stream.write(b"\n}\n")
            draft.replace(self.meta_path)
        finally:
            draft.unlink(missing_ok=True)

    def _encode(self, fields: Mapping[str, Any]) -> bytes:
        try:
            return json.dumps(dict(fields), allow_nan=False, default=_plain).encode()
        except (TypeError, ValueError) as error:
            raise InputError(f"{self.meta_path}: a field is not valid JSON: {error}") from error

    def _check_open(self) -> None:
        if self._data.closed or self._failed:
            raise RunError(f"{self.data_path}: the recording has ended and takes nothing more")

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._failed = True
            with suppress(OSError):
                self._data.truncate(self.samples * self._step_bytes)
            raise RunError(
                f"{self.data_path}: recording stopped after {self.samples} samples, "
                f"which can still be read: {_cause(error)}"
            ) from error


def _cause(error: OSError) -> str:
    if is_disk_full(error):
        return f"the disk is full ({error.strerror}); free some space or write elsewhere"
    return f"{error.strerror}; check the folder or write elsewhere"


def _plain(value: object) -> object:
    if isinstance(value, np.generic | np.ndarray) and value.dtype.kind in "biufU":
        return value.tolist()
    raise TypeError(f"{type(value).__name__} has no JSON form")
