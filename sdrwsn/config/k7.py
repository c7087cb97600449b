"""Reading k7 files, in which testbeds publish measured links: a line of JSON, and then a CSV.

Each row is one measurement of one direction: datetime,src,dst,channel,mean_rssi,pdr,tx_count.
"""

import csv
import gzip
import io
import re
import zlib
from collections import defaultdict
from collections.abc import Iterable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

from sdrwsn._errors import InputError
from sdrwsn._text import printable

# Two days of 50 nodes on 16 channels take 5 MB. The text is held in memory.
_MAX_BYTES = 256 * 2**20
_COLUMNS = ("src", "dst", "channel", "mean_rssi")
_MOST_LINES_BEFORE_COLUMNS = 100
_LEAST_DBM, _MOST_DBM = -200, 30
_NOT_MEASURED = ("", "none", "null", "nan", "na", "n/a")
_ZERO = re.compile(r"\s*0([.,]0*)?\s*")
_IDS_SHOWN = 12


class Measurements(NamedTuple):
    ids: frozenset[str]
    sums: dict[tuple[str, str], dict[str, list[float]]]
    """By sender and listener, and then by channel: the sum of the rows' dBm, and their number."""


def k7_id(given: object) -> str:
    """One spelling for a node or a channel: 7, "07" and "7.0" are the same."""
    text = str(given).strip().lower().removesuffix(".0")
    return text.lstrip("0") or "0" if text.isdecimal() else text


def mean_rssi_dbm(
    path: Path, ids: dict[str, str], channel: int | None
) -> dict[str, dict[str, float]]:
    """By sender's and listener's id, for the links among `ids`, which is keyed by node.

    The mean is over the rows, of `channel` or else of all. A link that was never heard is left out.
    """
    try:
        status = path.stat()
        found = _read(path, status.st_size, status.st_mtime_ns)
        _check_choice(found, ids, channel)
    except OSError as error:
        raise InputError(f"channel.k7: {path}: {error.strerror or error}") from None
    except (InputError, ValueError) as error:
        raise InputError(f"channel.k7: {printable(f'{path}: {error}')}") from None
    wanted, means = set(ids.values()), defaultdict[str, dict[str, float]](dict)
    for (sender, listener), channels in sorted(found.sums.items()):
        # A row that names no channel holds for all of them.
        sums = [s for name, s in channels.items() if channel is None or name in ("", str(channel))]
        if sums and {sender, listener} <= wanted:
            total, count = map(sum, zip(*sums, strict=True))
            means[sender][listener] = round(total / count, 3)
    return dict(means)


def _check_choice(found: Measurements, ids: dict[str, str], channel: int | None) -> None:
    for node, name in ids.items():
        if name not in found.ids:
            raise InputError(f"it has no node {name}, the k7_id of {node}; {_has(found.ids)}")
    channels = {name for link in found.sums.values() for name in link}
    if channel is not None and not channels & {"", str(channel)}:
        raise InputError(f"it has nothing on channel.k7_channel = {channel}; {_has(channels)}")


def _has(names: Iterable[str]) -> str:
    names = sorted(names, key=lambda name: (len(name), name))
    if len(names) > _IDS_SHOWN:
        return f"it has {len(names)}, from {names[0]} to {names[-1]}"
    return f"it has {', '.join(names)}"


@lru_cache(maxsize=2)  # A sweep loads its flowgraph for every point.
def _read(path: Path, *_stamp: int) -> Measurements:
    spelt = lru_cache(maxsize=None)(k7_id)
    ids, sums = set[str](), defaultdict[tuple[str, str], dict[str, list[float]]](dict)
    for number, (sender, listener, channel, rssi, *pdr) in _rows(_text(path)):
        link = spelt(sender), spelt(listener)
        if not all(link):  # Such a row is of the site as a whole.
            continue
        ids.update(link)
        nothing_heard = pdr and _ZERO.fullmatch(pdr[0])  # Any RSSI beside it is a placeholder.
        if not nothing_heard and rssi.strip().lower() not in _NOT_MEASURED:
            total = sums[link].setdefault(spelt(channel), [0.0, 0])
            total[0] += _dbm(rssi, number)
            total[1] += 1
    if not sums:
        raise InputError("it has no row with a src, a dst and a mean_rssi")
    return Measurements(frozenset(ids), dict(sums))


def _text(path: Path) -> str:
    with path.open("rb") as file:
        try:
            is_gzip = file.peek(2)[:2] == b"\x1f\x8b"
            raw = (gzip.GzipFile(fileobj=file) if is_gzip else file).read(_MAX_BYTES + 1)
        except (EOFError, zlib.error, gzip.BadGzipFile) as error:
            raise InputError(f"its gzip is damaged or cut short ({error})") from None
    if len(raw) > _MAX_BYTES:
        raise InputError("it may hold at most 256 MiB of text; keep only your nodes' rows")
    if raw.startswith((b"\xff\xfe", b"\xfe\xff")):
        return raw.decode("utf-16", errors="replace")
    return raw.decode("utf-8-sig", errors="replace")


def _rows(text: str) -> Iterator[tuple[int, list[str]]]:
    """Each row's line number, and its cells for `_COLUMNS` and any pdr."""
    lines = io.StringIO(text, newline=None)
    first, delimiter, names = _column_names(lines)
    places = [names.index(column) for column in (*_COLUMNS, "pdr") if column in names]
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            number = first + reader.line_num
            if not "".join(cells).strip(" \x1a") or cells[0].startswith("#"):
                continue
            if len(cells) < len(names) or any(map(str.strip, cells[len(names) :])):
                raise InputError(f"line {number} has {len(cells)} cells, not {len(names)}")
            if cells[places[0]].strip().lower() != _COLUMNS[0]:  # Joined files repeat the names.
                yield number, [cells[place] for place in places]
    except csv.Error as error:
        raise InputError(f"line {first + reader.line_num} is not CSV: {error}") from None


def _column_names(lines: Iterable[str]) -> tuple[int, str, list[str]]:
    """Their line number, the delimiter and the names. The JSON above says nothing that we need."""
    for number, line in zip(range(1, _MOST_LINES_BEFORE_COLUMNS), lines, strict=False):
        for delimiter in ",;\t":
            names = [name.strip().strip('"').lower() for name in line.split(delimiter)]
            if set(_COLUMNS) <= set(names):
                while not names[-1]:
                    names.pop()
                return number, delimiter, names
    raise InputError(f"it is not a k7 file: no line names the columns {', '.join(_COLUMNS)}")


def _dbm(cell: str, number: int) -> float:
    try:
        dbm = float(cell.replace(",", ".").replace("\N{MINUS SIGN}", "-"))
        if _LEAST_DBM <= dbm <= _MOST_DBM:
            return dbm
    except ValueError:
        pass
    raise InputError(
        f"line {number}: mean_rssi must be dBm from {_LEAST_DBM} to {_MOST_DBM}, not {cell[:40]!r}"
    )
