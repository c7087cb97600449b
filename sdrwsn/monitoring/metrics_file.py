"""The file of metrics: JSON Lines, of which each is whole. See docs/watching.md."""

import math
import os
from collections import defaultdict, deque
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec

from sdrwsn._checks import check_writable
from sdrwsn._disk import Outages, append_lines, is_disk_full, last_lines, older_half
from sdrwsn._errors import InputError
from sdrwsn._json import encode_json

_LINKS_EVERY = 10  # Links and nodes make a line long, and change slowly.
_MOST_OWED = 4096  # Bounds the memory that a disk which stays full can take.
_LONGEST_LINE_BYTES = 2**21


def check_metrics_path(path: Path, overwrite: bool) -> None:
    check_writable(path)
    if path.is_file():
        with path.open("rb") as file:
            if not b'{"version":'.startswith(file.read(11)):
                raise InputError(f"{path} holds something other than metrics; choose another name")
        if not overwrite:
            raise InputError(f"{path} exists; pass --force to replace it")


def fresh_metrics(path: str | os.PathLike[str] | None) -> "MetricsFile | None":
    if path is None:
        return None
    try:
        Path(path).write_bytes(b"")
    except OSError as error:
        if not is_disk_full(error):
            raise InputError(f"{path} cannot be written: {error.strerror}") from None
    return MetricsFile(Path(path))


def fresh_halves(path: Path, overwrite: bool) -> None:
    """As the two above, for a file that will be rotated."""
    for half in (path, *filter(Path.is_file, [older_half(path)])):
        check_metrics_path(half, overwrite)
    with suppress(OSError):
        older_half(path).unlink()
    fresh_metrics(path)


class MetricsFile:
    """Events and lost runs that a line fails to bring are owed, and go into the next."""

    def __init__(self, path: Path, budget_bytes: float = math.inf) -> None:
        self._path, self._budget_bytes = path, budget_bytes
        self._owed: defaultdict[str, deque[Any]] = defaultdict(lambda: deque(maxlen=_MOST_OWED))
        self._count = 0

    def write(self, line: dict[str, Any], outages: Outages) -> None:
        line = line | {"events": self._with_owed("events", line["events"])}
        line["sources"] = [
            source | {"newly_lost": self._with_owed(source["name"], source["newly_lost"])}
            for source in line["sources"]
        ]
        if not (line["final"] or line["events"] or self._count % _LINKS_EVERY == 0):
            del line["links"], line["nodes"]
        self._count += 1
        try:
            append_lines(self._path, encode_json(line) + b"\n", self._budget_bytes)
        except OSError as error:
            outages.begin(self._path, error)
        else:
            outages.end(self._path)
            self._owed.clear()

    def last_line(self) -> dict[str, Any]:
        with suppress(OSError, IndexError, msgspec.MsgspecError):
            if self._path.is_file():
                line = last_lines(self._path, _LONGEST_LINE_BYTES)[-1]
                return msgspec.json.decode(line, type=dict)
        return {}

    def _with_owed(self, key: str, items: list[Any]) -> list[Any]:
        self._owed[key].extend(items)
        return list(self._owed[key])
