"""The part of a recording that is to be converted, at the rate that it is to have."""

import math
import re
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from datetime import datetime, timedelta
from fractions import Fraction
from itertools import pairwise
from typing import Any

from sdrwsn._checks import check_count, check_number
from sdrwsn._errors import InputError
from sdrwsn._types import Array
from sdrwsn.iq.file_map import MAX_CHANNELS, MAX_HZ, FileMap, Segment, clip_segments
from sdrwsn.iq.reader import IqFile, require_sample_rate
from sdrwsn.iq.sigmf_fields import GAP_KEY, MAX_INDEX, Fields
from sdrwsn.iq.storage import warn
from sdrwsn.phy.mixer import shifted

Piece = tuple[Array, int, bool]  # Samples, their stream time, and whether a gap precedes them.
# Takes the input rate, output rate and channels; gives a function that resamples one segment.
MakeResampler = Callable[[float, float, int], Callable[[Iterable[Piece]], Iterable[Piece]]]

_PIECE_VALUES = 1 << 17
_SEGMENT_KEYS = {
    "core:sample_start",
    "core:global_index",
    "core:header_bytes",
    "core:frequency",
    GAP_KEY,
}


class Excerpt:
    """`count` samples from `start` of the chosen `channels`; by default, everything."""

    def __init__(
        self,
        file_map: FileMap,
        file: IqFile,
        *,
        start: int = 0,
        count: int | None = None,
        channels: Sequence[int] = (),
    ) -> None:
        file.read(0)  # Refuses metadata that has no samples.
        self.file_map, self._file = file_map, file
        segments = file.segments
        self._end = length = MAX_INDEX if file._is_pipe else file.samples
        if file._is_pipe:
            segments = (segments[0]._replace(count=length),)
        self._start = check_count(f"{file_map.label}: --start", start, 0, length - 1)
        if count is not None:
            self._end = min(self._end, start + check_count("--count", count, 1, MAX_INDEX))
        self._columns = [
            check_count(f"{file_map.label}: --channel", channel, 0, file.channels - 1)
            for channel in channels or range(file.channels)
        ]
        self.channels = check_count("the number of channels", len(self._columns), 1, MAX_CHANNELS)
        all_channels = self._columns == list(range(file.channels))
        self.is_whole = all_channels and self._end - self._start == length
        self.segments = clip_segments(segments, self._start, self._end)
        self.sample_rate = file.sample_rate
        self._rate_ratio: Fraction | int = 1
        self._shift_cycles = 0.0
        self._resample: Callable[[Iterable[Piece]], Iterable[Piece]] = iter
        self._captures = {
            (capture.get("core:sample_start") or 0) - file_map.index_offset: capture
            for capture in file_map.metadata.get("captures") or ()
        }
        self._capture_starts = sorted(self._captures)

    def recentre(self, offset_hz: float) -> None:
        """Bring what lies `offset_hz` above the centre to the centre."""
        rate_hz = require_sample_rate(self._file)
        check_number("--offset", offset_hz, -rate_hz / 2, rate_hz / 2)
        self._shift_cycles, self.is_whole = -offset_hz / rate_hz, False
        self.segments = tuple(
            each if each.frequency is None else each._replace(frequency=each.frequency + offset_hz)
            for each in self.segments
        )

    def resample(self, sample_rate: float, make_resampler: MakeResampler) -> None:
        self.sample_rate = check_number("--resample", sample_rate, 0, MAX_HZ, above=True)
        input_rate = require_sample_rate(self._file)
        self._resample = make_resampler(input_rate, self.sample_rate, self.channels)
        self._rate_ratio = Fraction(self.sample_rate) / Fraction(input_rate)
        self.is_whole &= self._rate_ratio == 1

    @property
    def is_shifted(self) -> bool:
        return self._shift_cycles != 0

    @property
    def most_samples(self) -> int:
        return sum(math.ceil(segment.count * self._rate_ratio) + 1 for segment in self.segments)

    def pieces(self, segment: Segment) -> Iterable[Piece]:
        return self._resample(self._read(segment))

    def captures(self) -> Iterator[tuple[Segment, dict[str, Any]]]:
        """The segments, cut where the input starts a SigMF capture, each with its fields."""
        starts = self._capture_starts
        for segment in self.segments:
            first, end = segment.file_start, segment.file_start + segment.count
            cuts = starts[bisect_right(starts, first) : bisect_left(starts, end)]
            if cuts and self._rate_ratio != 1:  # Each cut would restart the filter.
                warn(
                    f"{self.file_map.label}: resampling joins captures, keeping the first's fields"
                )
                cuts = []
            for low, high in pairwise([first, *map(int, cuts), end]):
                (part,) = clip_segments([segment], low, high)
                yield part, self._capture_fields(part)

    def _capture_fields(self, segment: Segment) -> dict[str, Any]:
        """The SigMF fields of the capture in which `segment` starts, with its time moved there."""
        following = bisect_right(self._capture_starts, segment.file_start)
        if not following:
            return {}
        start = self._capture_starts[following - 1]
        fields = {
            key: value
            for key, value in self._captures[start].items()
            if key not in _SEGMENT_KEYS and value is not None
        }
        if start < segment.file_start and (stamp := fields.pop("core:datetime", None)):
            try:
                elapsed_seconds = (segment.file_start - start) / require_sample_rate(self._file)
                moved = _parse_time(stamp) + timedelta(seconds=elapsed_seconds)
                fields["core:datetime"] = moved.isoformat().replace("+00:00", "Z")
            except (TypeError, ValueError, OverflowError):
                warn(f"{self.file_map.label}: core:datetime cannot be moved to --start; left out")
        return fields

    def annotations(self) -> Iterator[tuple[int, int, dict[str, Any]]]:
        """The annotations that touch the excerpt: output stream time, count and other fields."""
        document = Fields(self.file_map.label, "the metadata", self.file_map.metadata)
        for number, values in enumerate(document.items("annotations")):
            fields = Fields(self.file_map.label, f"annotation {number}", values)
            start = (fields.index("core:sample_start") or 0) - self.file_map.index_offset
            count = fields.index("core:sample_count")
            end = self._capture_end(start) if count is None else start + count
            if start >= self._end or max(end, start + 1) <= self._start:
                continue
            start, end = max(start, self._start), min(end, self._end)
            first = self._stream_time(start)
            last = self._stream_time(end - 1) + 1 if end > start else first
            output_first, output_end = (math.ceil(t * self._rate_ratio) for t in (first, last))
            placement = ("core:sample_start", "core:sample_count")
            rest = {key: value for key, value in values.items() if key not in placement}
            yield output_first, output_end - output_first, rest

    def _read(self, segment: Segment) -> Iterator[Piece]:
        size = _PIECE_VALUES // max(self._file.channels, self.channels)
        for at in range(0, segment.count, size):
            samples = self._file.read(min(size, segment.count - at), segment.file_start + at)
            if not len(samples):  # A pipe has ended.
                if not at:
                    end = self._file.samples
                    raise InputError(f"{self.file_map.label}: has {end} samples; lower --start")
                return
            samples, time = samples[:, self._columns], segment.stream_start + at
            if self._shift_cycles:
                samples = shifted(samples, self._shift_cycles, time)
            yield samples, time, segment.gap and at == 0

    def _capture_end(self, position: int) -> int:
        following = bisect_right(self._capture_starts, position)
        ends = self._capture_starts[following : following + 1]
        return int(ends[0]) if ends else self._end

    def _stream_time(self, position: int) -> int:
        following = bisect_right(self.segments, position, key=lambda segment: segment.file_start)
        segment = self.segments[following - 1]
        return segment.stream_start + position - segment.file_start


def _parse_time(stamp: str) -> datetime:
    """Python 3.10 takes no Z, and a fraction of only three or six digits; SigMF allows any."""
    in_microseconds = re.sub(r"(?<=\.)\d+", lambda digits: digits[0].ljust(6, "0")[:6], stamp)
    return datetime.fromisoformat(in_microseconds.replace("Z", "+00:00"))
