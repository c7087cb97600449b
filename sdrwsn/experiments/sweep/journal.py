"""The file from which a sweep resumes: a line that describes it, then a line for each batch."""

import fcntl
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any, BinaryIO

import msgspec

from sdrwsn._errors import InputError, InputWarning, RunError
from sdrwsn._json import encode_json
from sdrwsn._version import __version__
from sdrwsn.config.storing import from_stored, storable, to_stored
from sdrwsn.experiments.sweep.batch import BatchId, Counts
from sdrwsn.experiments.sweep.outputs import OUTPUT_NAMES
from sdrwsn.experiments.sweep.plan import Plan, value_text

JOURNAL_NAME = "batches.jsonl"
JOURNAL_VERSION = 1
_FORMAT = "sdrwsn-sweep"
_OPENING = f'{{"format":"{_FORMAT}"'.encode()
_MAX_HEADER_BYTES = 2**26
_REMEDY = "choose another --out, or pass --force to start again"


class _Stamp(msgspec.Struct):
    """What the first line holds in every version."""

    format: str
    version: int


class _Header(_Stamp):
    release: str
    level: str
    seed: int
    batch_frames: int
    grid: list[tuple[str, list[Any]]]
    trace_sha256: list[str]
    flowgraph: dict[str, Any]
    code_sha256: list[str] = []
    schemes: list[tuple[str, dict[str, Any]]] = []


class _Entry(msgspec.Struct):
    point: Annotated[int, msgspec.Meta(ge=0)]
    batch: Annotated[int, msgspec.Meta(ge=0)]
    counts: Counts


@contextmanager
def open_journal(folder: Path, plan: Plan, overwrite: bool) -> Iterator["Journal"]:
    """The journal of `plan` in `folder`, new or not, which no other sweep can open meanwhile."""
    path = folder / JOURNAL_NAME
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for target in (path, *(folder / name for name in OUTPUT_NAMES)):
            if os.path.lexists(target) and not target.is_file():
                raise InputError(f"{target} is not a regular file; choose another --out")
            if target.exists() and not path.exists() and not overwrite:
                raise InputError(f"{target} exists, with no {JOURNAL_NAME} beside it; {_REMEDY}")
        file = path.open("a+b")
    except OSError as error:
        raise InputError(f"{folder}: {error.strerror}; --out needs a writable folder") from None
    with file:
        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"another sweep is using {folder}; wait, or choose another") from None
        if overwrite:
            for name in OUTPUT_NAMES:
                (folder / name).unlink(missing_ok=True)
            file.truncate(0)
        yield Journal(file, path, plan)


class Journal:
    def __init__(self, file: BinaryIO, path: Path, plan: Plan) -> None:
        self._file, self._path, self._plan = file, path, plan
        header = _Header(
            _FORMAT,
            JOURNAL_VERSION,
            __version__,
            plan.level,
            plan.seed,
            plan.batch_frames,
            [(key, storable(values)) for key, values in plan.grid.items()],
            plan.trace_sha256,
            to_stored(plan.first),
            plan.code_sha256,
            list(storable(plan.schemes).items()),
        )
        file.seek(0)
        line = file.readline(_MAX_HEADER_BYTES)
        if not line.endswith(b"\n") and _OPENING.startswith(line[: len(_OPENING)]):
            file.truncate(0)  # New, or cut off before its first line was whole.
            self._write(header)
        else:
            stored = self._read_header(line)
            for name, there, here in self._differences(stored, header):
                raise InputError(
                    f"{path.parent} holds a different sweep: {name} is {_brief(there)} there and "
                    f"{_brief(here)} here; {_REMEDY}"
                )
            if stored.code_sha256 != header.code_sha256:
                raise InputError(
                    f"a part's code has changed since {path.parent} was begun; {_REMEDY}"
                )
            header = stored
        self._release = header.release

    def stored(self) -> Iterator[tuple[BatchId, Counts]]:
        """The batches already counted. Read them all before adding any."""
        decoder, damaged = msgspec.json.Decoder(_Entry), 0
        for line in self._file:
            if not line.endswith(b"\n"):
                self._file.truncate(self._file.tell() - len(line))
                break
            try:
                entry = decoder.decode(line)
            except (ValueError, msgspec.DecodeError):
                entry = None
            if entry and entry.point < len(self._plan.points):
                yield BatchId(entry.point, entry.batch), entry.counts
            else:
                damaged += 1
        if damaged:
            message = f"{self._path}: skipped {damaged} damaged line(s); lost batches are run again"
            warnings.warn(message, InputWarning, stacklevel=3)

    def check_release(self) -> None:
        """Any release may read the counts, but another one's receiver must not add to them."""
        if self._release != __version__:
            raise InputError(
                f"{self._path.parent} was begun by sdrwsn {self._release} and needs more frames, "
                f"which {__version__} may count differently; install that release, or {_REMEDY}"
            )

    def add(self, batch: BatchId, counts: Counts) -> None:
        self._write(_Entry(batch.point, batch.number, counts))

    def _write(self, record: msgspec.Struct) -> None:
        # Past Python's buffer, so that a killed process loses nothing that it had counted.
        line = encode_json(record) + b"\n"
        try:
            while line:
                line = line[os.write(self._file.fileno(), line) :]
        except OSError as error:
            raise RunError(f"{self._path}: {error.strerror}; check the free space") from error

    def _read_header(self, line: bytes) -> _Header:
        try:
            stamp = msgspec.json.decode(line, type=_Stamp)
            if stamp.format == _FORMAT and stamp.version == JOURNAL_VERSION:
                return msgspec.json.decode(line, type=_Header)
        except (ValueError, RecursionError, msgspec.DecodeError):
            stamp = None
        if stamp and stamp.format == _FORMAT:
            raise InputError(
                f"{self._path} has format version {stamp.version}, but this sdrwsn reads version "
                f"{JOURNAL_VERSION}; upgrade it"
            )
        raise InputError(f"{self._path} is not a sweep's journal, or is damaged; {_REMEDY}")

    def _differences(self, there: _Header, here: _Header) -> Iterator[tuple[str, Any, Any]]:
        for name in ("level", "seed", "batch_frames", "grid", "schemes", "trace_sha256"):
            if getattr(there, name) != getattr(here, name):
                yield name, getattr(there, name), getattr(here, name)
        # Loading fills in the keys that later releases have added.
        stored = _flat(to_stored(from_stored(there.flowgraph, "sweep", str(self._path))))
        wanted = _flat(here.flowgraph)
        for key in stored | wanted:
            # A trace is known by its contents, so that it may move.
            if key != "channel.trace" and stored.get(key) != wanted.get(key):
                yield key, stored.get(key), wanted.get(key)


def _flat(table: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    keys: dict[str, Any] = {}
    for key, value in table.items():
        keys |= (
            _flat(value, f"{prefix}{key}.") if isinstance(value, dict) else {prefix + key: value}
        )
    return keys


def _brief(value: Any, length: int = 120) -> str:
    text = value_text(value)
    return text if len(text) <= length else text[: length - 3] + "..."
