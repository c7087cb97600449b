"""GNU Radio's File Meta: a header before each stretch of samples, or all headers in NAME.hdr.

A header is two serialised PMT dictionaries: the sink's own fields, then the stream's other tags.
"""

import math
import re
from array import array
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import chain
from typing import IO, Any, NamedTuple

from sdrwsn._errors import InputError
from sdrwsn.iq.datatypes import Datatype
from sdrwsn.iq.file_map import (
    Dataset,
    FileMap,
    Overrides,
    Segment,
    check_channels,
    chosen_datatype,
    empty_file_error,
    valid_hertz,
    whole_samples,
)
from sdrwsn.iq.raw import unbroken_file_map
from sdrwsn.iq.storage import StoredFile, warn
from sdrwsn.stream.pmt import PmtReader

_CONTAINER = "GNU Radio File Meta"
_SUFFIX = ".hdr"
_FIELDS_BYTES = 149
_MAX_HEADER_BYTES = 1 << 20
_MAX_SEGMENTS = 100_000
_MAX_GAP_SECONDS = 3600  # A longer jump is a clock being set.
_FIRST_KEY = re.compile(
    rb"[\x07\x09][\x07\x09]\x02\0.(strt|bytes|rx_rate|rx_time|cplx|type|size|version)", re.DOTALL
)
# By gr_file_types: byte, short, int, long, long long, float and double.
_NUMBERS = (("i", 8), ("i", 16), ("i", 32), ("i", 32), ("i", 64), ("f", 32), ("f", 64))
_LONG = 3


class _Header(NamedTuple):
    header_bytes: int
    data_bytes: int
    datatype: Datatype
    item_bytes: int
    sample_rate: float | None
    frequency: float | None
    time: tuple[int, float]  # Whole seconds and their fraction, as one float would be too coarse.


def is_file_meta(head: bytes) -> bool:
    """By how it starts; or, where that is damaged, by its keys."""
    fields = head[:_FIELDS_BYTES]
    return bool(_FIRST_KEY.match(fields)) or (b"rx_rate" in fields and b"rx_time" in fields)


def detached_headers(file: StoredFile) -> StoredFile | None:
    for name in (file.on_disk.name, file.name.name):
        with suppress(OSError):  # The longer name may be too long.
            path = file.on_disk.with_name(name + _SUFFIX)
            if path.is_file() and is_file_meta(
                (headers := StoredFile.at(path)).head(_FIELDS_BYTES)
            ):
                return headers
    return None


def file_meta_file_map(file: StoredFile, overrides: Overrides) -> FileMap:
    headers, data = _headers_and_data(file)
    with headers.open() as stream:
        stretches = _stretches(stream, headers, data)
        if not (first := next(stretches, None)):
            raise empty_file_error(data.label)
        stated = first[0]
        datatype, channels = _item_layout(data.label, stated, overrides)
        step_bytes = datatype.sample_bytes * channels
        run_starts, run_bytes, timeline = array("q"), array("q"), _Timeline(data.label, stated)
        for header, start_byte, size_bytes in chain([first], stretches):
            if (header.datatype, header.item_bytes) != (stated.datatype, stated.item_bytes):
                raise _damaged(headers, "they give several item types")
            if size_bytes % step_bytes and start_byte + size_bytes < data.size_bytes:
                raise InputError(
                    f"{data.label}: a {_CONTAINER} header gives {size_bytes} bytes, which are not "
                    f"whole samples of {channels} x {datatype.name}; check --format and --channels"
                )
            run_starts.append(timeline.samples)
            run_bytes.append(start_byte)
            timeline.add(header, whole_samples(data.label, size_bytes, step_bytes))
    file_map = unbroken_file_map(
        _CONTAINER,
        Dataset(data, datatype, channels, run_starts, run_bytes),
        timeline.samples,
        overrides,
        sample_rate=stated.sample_rate,
        frequency=stated.frequency,
    )
    segments = tuple(
        each._replace(frequency=file_map.frequency)
        if overrides.frequency is not None or each.frequency is None
        else each
        for each in timeline.segments
    )
    return replace(file_map, segments=segments, metadata_files=(headers,))


def _headers_and_data(file: StoredFile) -> tuple[StoredFile, StoredFile]:
    """Inline, they are the same file."""
    if not is_file_meta(file.head(_FIELDS_BYTES)):
        return detached_headers(file) or file, file
    if file.on_disk.suffix.lower() != _SUFFIX:
        return file, file
    if not (path := file.on_disk.with_suffix("")).exists():
        raise InputError(
            f"{file.label}: holds {_CONTAINER} headers, but their samples, {path.name}, "
            "are missing; put that file beside it"
        )
    return file, replace(StoredFile.at(path), label=file.label[: -len(_SUFFIX)])


def _stretches(
    stream: IO[bytes], headers: StoredFile, data: StoredFile
) -> Iterator[tuple[_Header, int, int]]:
    """Each header that has samples, with their first byte and their size."""
    is_inline = headers is data
    header_byte = data_byte = 0
    header = None
    while header_byte < headers.size_bytes:
        try:
            header = _read_header(stream, header_byte)
        except EOFError:
            if header is None:
                raise _damaged(headers, "the first is cut off") from None
            warn(f"{headers.label}: is cut off in a header; reading its whole samples")
            break
        except InputError as error:
            raise _damaged(headers, f"at byte {header_byte}, {error}") from None
        header_byte += header.header_bytes
        data_byte = header_byte if is_inline else data_byte
        size_bytes, left_bytes = header.data_bytes, data.size_bytes - data_byte
        if size_bytes > left_bytes:
            warn(f"{data.label}: is cut off; reading its whole samples")
            size_bytes, header_byte = left_bytes, headers.size_bytes
        elif not size_bytes and left_bytes and not is_file_meta(stream.read(_FIELDS_BYTES)):
            # The sink fills in a size only when it starts the next header, or closes.
            warn(f"{data.label}: its last {_CONTAINER} header is unfinished; reading to the end")
            size_bytes, header_byte = left_bytes, headers.size_bytes
        if size_bytes:
            yield header, data_byte, size_bytes
        data_byte += size_bytes
        header_byte += size_bytes if is_inline else 0
    if not is_inline and data_byte < data.size_bytes:
        warn(f"{data.label}: its last {data.size_bytes - data_byte} bytes have no header: left out")


def _read_header(stream: IO[bytes], start_byte: int) -> _Header:
    stream.seek(start_byte)
    stored = stream.read(_FIELDS_BYTES)
    if len(stored) < _FIELDS_BYTES:
        raise EOFError
    if not is_file_meta(stored):
        raise InputError("none starts where the one before it says")
    match _dictionary(stored):
        case {
            "strt": int(header_bytes),
            "bytes": int(data_bytes),
            "size": int(item_bytes),
            "type": int(code),
            "cplx": bool(is_complex),
            "rx_rate": sample_rate,
            "rx_time": (int(seconds), float(fraction)),
        } if (
            _FIELDS_BYTES <= header_bytes <= _MAX_HEADER_BYTES
            and data_bytes >= 0
            and item_bytes > 0
            and 0 <= code < len(_NUMBERS)
            and math.isfinite(fraction)
        ):
            datatype = Datatype(is_complex, *_NUMBERS[code])
        case _:
            raise InputError("a field is missing or impossible")
    if code == _LONG and item_bytes == 2 * datatype.sample_bytes:  # As on 64-bit Linux.
        datatype = replace(datatype, bits=64)
    extras = stream.read(header_bytes - _FIELDS_BYTES)
    if len(extras) < header_bytes - _FIELDS_BYTES:
        raise EOFError
    frequency = valid_hertz(_dictionary(extras).get("rx_freq")) if b"rx_freq" in extras else None
    time, sample_rate = (seconds, fraction), valid_hertz(sample_rate)
    return _Header(header_bytes, data_bytes, datatype, item_bytes, sample_rate, frequency, time)


def _dictionary(stored: bytes) -> dict[Any, Any]:
    entries = PmtReader(stored).value()
    if isinstance(entries, list):  # Before GNU Radio 3.9, a dictionary is a list of pairs.
        pairs = (entry for entry in entries if isinstance(entry, tuple) and len(entry) == 2)
        return {key: value for key, value in pairs if isinstance(key, str)}
    return entries if isinstance(entries, dict) else {}


def _item_layout(label: str, header: _Header, overrides: Overrides) -> tuple[Datatype, int]:
    """An item is a vector of channels. One of two real numbers is I and Q."""
    stated = header.datatype
    if header.item_bytes == 2 * stated.bits // 8 and overrides.channels != 2:
        stated = replace(stated, is_complex=True)
    if header.item_bytes % (stated.bits // 8) and not overrides.datatype:
        raise InputError(
            f"{label}: its {_CONTAINER} header gives {stated.name} in items of "
            f"{header.item_bytes} bytes, which cannot be; pass the true type with --format"
        )
    datatype = chosen_datatype(label, _CONTAINER, stated, overrides)
    channels = max(1, header.item_bytes // datatype.sample_bytes)
    return datatype, overrides.channels or check_channels(label, channels)


def _damaged(headers: StoredFile, problem: str) -> InputError:
    return InputError(
        f"{headers.label}: its {_CONTAINER} headers are damaged ({problem}); fetch or make it again"
    )


class _Timeline:
    """Joins stretches into segments, which a retune or a jump in rx_time ends.

    The sink advances rx_time when a stretch is full, but not when a tag ends it. So only a time
    that is neither of those two came from the radio, and only such times are compared.
    """

    def __init__(self, label: str, first: _Header) -> None:
        self.samples = 0
        self.segments = [Segment(0, 0, 0, first.frequency, False)]
        self._label = label
        self._last = first
        self._timed, self._samples_since_timed = first, 0

    def add(self, header: _Header, count: int) -> None:
        lost = self._lost_before(header)
        last = self.segments[-1]
        if count and (lost != 0 or header.frequency != last.frequency):
            if len(self.segments) >= _MAX_SEGMENTS:
                raise InputError(f"{self._label}: has over {_MAX_SEGMENTS} gaps and retunes")
            stream_start = last.stream_start + last.count + (lost or 0)
            self.segments.append(
                Segment(self.samples, count, stream_start, header.frequency, lost != 0)
            )
        else:
            self.segments[-1] = last._replace(count=last.count + count)
        self.samples += count
        self._last = header
        self._samples_since_timed += count

    def _lost_before(self, header: _Header) -> int | None:
        """None for a loss of unknown length."""
        rate = header.sample_rate
        if rate != self._last.sample_rate:
            warn(
                f"{self._label}: its sample rate changes to {rate} Hz at sample {self.samples}; "
                "take that part out with convert --start and --rate"
            )
            self._timed, self._samples_since_timed = header, 0
            return None
        advance = _seconds_between(self._last, header)
        items = self._last.data_bytes / self._last.item_bytes
        if not rate or not advance or abs(advance * rate - items) < 0.5:
            return 0
        lost = _seconds_between(self._timed, header) * rate - self._samples_since_timed
        self._timed, self._samples_since_timed = header, 0
        return round(lost) if -0.5 < lost < _MAX_GAP_SECONDS * rate else None


def _seconds_between(earlier: _Header, later: _Header) -> float:
    return (later.time[0] - earlier.time[0]) + (later.time[1] - earlier.time[1])
