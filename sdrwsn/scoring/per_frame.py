"""A row of figures for every frame, kept on disk as a .npy file. See docs/running.md."""

import io
import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from sdrwsn._checks import check_writable
from sdrwsn._errors import InputError, RunError
from sdrwsn._types import Array
from sdrwsn.blocks.records import Record
from sdrwsn.config.flowgraph import Derived
from sdrwsn.detection.spec import TruthSource
from sdrwsn.nodes.payload import Payload
from sdrwsn.scoring.source_score import Scored

PER_FRAME_VERSION = 1


def per_frame_path(
    wanted: bool | str | os.PathLike[str] | None, overwrite: bool, inputs: Sequence[str | None]
) -> Path | None:
    """The file that `wanted` names, if any, once it is known that it may be written."""
    if wanted is None or isinstance(wanted, bool):
        return None
    if (path := Path(wanted)).suffix.lower() != ".npy":
        raise InputError(f"{path}: name the file of per-frame data .npy")
    check_writable(path)
    if any(name and Path(name).resolve() == path.resolve() for name in inputs):
        raise InputError(f"{path} is an input; give the per-frame data another name")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists; pass --force to replace it")
    return path


class PerFrame:
    """If `payloads` are known, every frame sent has a row, in order; if not, every one detected.

    The file is valid after each frame. With no `path`, it has no name and goes with its array.
    """

    def __init__(
        self,
        path: Path | None,
        derived: Derived,
        payloads: Sequence[Payload] | None,
        truth: TruthSource | None,
    ) -> None:
        self._path, self._derived, self._payloads, self._truth = path, derived, payloads, truth
        self._blank = _blank_row(derived, scored=bool(payloads), truth=truth)
        self._first_frame: int | None = None
        self._count, self._last_time = 0, np.nan
        with self._writing():
            if path:
                path.unlink(missing_ok=True)  # An earlier result may still have it mapped.
            self._file = path.open("w+b") if path else tempfile.TemporaryFile()  # noqa: SIM115
            self._header_bytes = self._write_header()

    def add(self, detection: Record, packet: Record, scored: Scored, first_due: int) -> None:
        """One source's `packet` of a `detection`. Frames before `first_due` have no rows."""
        index = self._count - 1 if detection["time"] == self._last_time else self._count
        if self._payloads:
            index = scored.frame - self._start_at(first_due)
        if index < 0:
            return
        with self._writing():
            self._extend(index + 1)
            row = np.frombuffer(self._read(index), self._blank.dtype).copy()
            self._fill(row[0], detection, packet, scored)
            self._write(index, row)
        self._last_time = detection["time"]

    def finish(self, frames_sent: range) -> Array:
        """All the rows, mapped from the file."""
        with self._writing(), self._file:
            if self._payloads:
                self._extend(frames_sent.stop - self._start_at(frames_sent.start))
            if not self._count:
                return self._blank[:0]
            return np.memmap(self._file, self._blank.dtype, "r", self._header_bytes, self._count)

    def close(self) -> None:
        self._file.close()

    def _fill(self, row: Record, detection: Record, packet: Record, scored: Scored) -> None:
        derived, source = self._derived, packet["source"]
        row["time_s"] = detection["time"] / derived.flowgraph.radio.sample_rate_hz
        row["updates"] = np.count_nonzero(detection["updated"])
        for name in {"channel", "taps", "error_norm", "training_error_norm"} & set(row.dtype.names):
            row[name] = detection[name]
        if self._truth and self._truth.is_dispersive and not row["detected"].any():
            row["true_taps"] = self._truth.final_taps(detection["time"], detection["timing"])
            row["true_channel"] = row["true_taps"][-derived.flowgraph.layout.lags.start]
        row["detected"][source], row["delivered"][source] = True, packet["intact"]
        row["sinr_db"][source] = scored.sinr_db
        row["cfo_hz"][source] = packet["cfo"] * derived.symbol_rate_hz
        if self._payloads:
            row["bit_errors"][source] = scored.bit_errors
        elif packet["intact"]:
            row["frame"] = packet["sequence"]

    def _start_at(self, frame: int) -> int:
        if self._first_frame is None:
            self._first_frame = frame
        return self._first_frame

    def _extend(self, count: int) -> None:
        """New rows stand for frames that were missed, until they are filled."""
        derived, layout = self._derived, self._derived.flowgraph.layout
        while self._count < count:
            row = self._blank.copy()
            if self._payloads:
                row["frame"] = frame = self._start_at(0) + self._count
                row["sent"] = [frame < payload.num_frames for payload in self._payloads]
                row["bit_errors"] = np.where(row["sent"], layout.field_bits // 2, 0)
                # Several taps are known only as they were sampled, and a missed frame was not.
                if self._truth and not self._truth.is_dispersive:
                    time = layout.burst_start(derived.first_cycle + frame, 0)
                    row["true_channel"] = self._truth(time).final_channel
            self._write(self._count, row)
            self._count += 1
            self._write_header()

    def _read(self, index: int) -> bytes:
        size = self._blank.nbytes
        return os.pread(self._file.fileno(), size, self._header_bytes + index * size)

    def _write(self, index: int, row: Array) -> None:
        data, at = row.tobytes(), self._header_bytes + index * row.nbytes
        while data:
            written = os.pwrite(self._file.fileno(), data, at)
            data, at = data[written:], at + written

    def _write_header(self) -> int:
        """NumPy pads it, so that its length does not change with the count."""
        descr, header = np.lib.format.dtype_to_descr(self._blank.dtype), io.BytesIO()
        fields = {"descr": descr, "fortran_order": False, "shape": (self._count,)}
        np.lib.format.write_array_header_1_0(header, fields)
        return os.pwrite(self._file.fileno(), header.getvalue(), 0)

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            place = self._path or f"per-frame data in {tempfile.gettempdir()}"
            raise RunError(f"cannot write {place}: {error.strerror}") from None


def _blank_row(derived: Derived, *, scored: bool, truth: TruthSource | None) -> Array:
    """What cannot be known in this run has no field, so that it cannot be taken for a figure."""
    layout = derived.flowgraph.layout
    each, matrix = (layout.num_sources,), (layout.num_branches, layout.num_sources)
    fields: list[tuple[str, str, tuple[int, ...], Any]] = [
        ("version", "u1", (), PER_FRAME_VERSION),
        ("frame", "<i8", (), -1),
        ("time_s", "<f8", (), np.nan),
        ("detected", "?", each, False),
        ("delivered", "?", each, False),
        ("sinr_db", "<f4", each, np.nan),
        ("cfo_hz", "<f4", each, np.nan),
        ("updates", "<i4", (), 0),
        ("channel", "<c8", matrix, 0),
        ("error_norm", "<f4", (layout.data_symbols,), np.nan),
    ]
    if derived.flowgraph.receiver.start == "zero":
        fields.append(("training_error_norm", "<f4", (layout.training,), np.nan))
    if scored:
        fields += [("sent", "?", each, False), ("bit_errors", "<i4", each, 0)]
    if derived.flowgraph.receiver.taps != 1:
        fields.append(("taps", "<c8", (len(layout.lags), *matrix), 0))
    if truth:
        fields.append(("true_channel", "<c8", matrix, np.nan))
    if truth and truth.is_dispersive:
        fields.append(("true_taps", "<c8", (len(layout.lags), *matrix), np.nan))
    row = np.empty(1, [field[:3] for field in fields])
    for name, *_, value in fields:
        row[name] = value
    return row
