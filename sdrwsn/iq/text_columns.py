"""Which columns of a text file are I, Q and time, and what its titles and times say of the rate."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from sdrwsn._errors import InputError
from sdrwsn._types import Array
from sdrwsn._units import RATE, parse_quantity
from sdrwsn.iq.file_map import Overrides, valid_hertz
from sdrwsn.iq.storage import warn
from sdrwsn.iq.text_layout import Layout
from sdrwsn.iq.variables import component_of, is_setting, words_of

_TIME_WORDS = {"t", "time", "timestamp", "seconds", "zeit"}
_INDEX_NAMES = {"", "n", "k", "no", "nr", "idx", "index", "row", "sample index", "sample number"}
_MAGNITUDE_WORDS = {"mag", "magnitude", "abs", "amp", "amplitude", "power", "level"}
_PHASE_WORDS = {"phase", "angle", "arg"}
_SECONDS = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9}
_UNIT = r"(?i:[kmg]? (?:hz|sps|sa?/s|samples/s))"
_SETTING = re.compile(
    rf"""([A-Za-z][\w ]{{1,30}}?) [ ]? (?:[(\[] (?:({_UNIT})|s) [)\]])?  # Sample rate (kHz)
    "? [:=,;\t ] [:=,;\t "]*
    (\d+ (?:\.\d+|,\d{{1,2}}(?!\d))? (?:[eE][-+]?\d+)?)
    [,;\t ]? ({_UNIT}|[kKMG])?
    (?="?\s* (?:$|[,;](?!\s*\d)) | \s+\w+\s*[:=])""",
    re.VERBOSE,
)
_RAMP_ROWS = 32  # Samples do not rise for this long, but time does.


@dataclass(frozen=True)
class Columns:
    """`samples` are complex columns, or else I and Q by turns if `is_paired`, or else real."""

    samples: tuple[int, ...]
    is_complex: bool
    is_paired: bool
    time: int | None = None
    seconds: float | None = None  # The time column's unit, where its name gives one.

    @property
    def numbers_per_row(self) -> int:
        return len(self.samples) * (2 if self.is_complex else 1)

    def numbers(self, rows: Array) -> Array:
        """I and Q, interleaved as in a raw file."""
        chosen = rows[:, self.samples]
        if self.is_complex:
            return np.ascontiguousarray(chosen, complex).view(float)
        return chosen.real


def choose_columns(
    label: str, layout: Layout, titles: Sequence[str], rows: Array, overrides: Overrides
) -> Columns:
    """By the names in the header line, and where those do not tell, by the first rows."""
    names = _names(layout, titles)
    numeric = [at for at, is_number in enumerate(layout.pattern) if is_number]
    complex_ = [at for at in numeric if rows[:, at].imag.any()]
    rising = [at for at in numeric if at not in complex_ and _rises(rows[:, at].real)]
    times = [at for at in rising if names and _TIME_WORDS.intersection(words_of(names[at]))]
    indices = [at for at in rising if names and " ".join(words_of(names[at])) in _INDEX_NAMES]
    rest = [at for at in numeric if at not in times + indices]
    if rows.dtype.kind == "c":
        samples = complex_ or rest[-1:]
        if spare := [at for at in rest if at not in samples + rising]:
            warn(f"{label}: column {spare[0] + 1} of its text is real, and is left out")
    elif named := _named_pairs(names, rest) or _named_pairs(names, [*{*rest} - {*rising}]):
        samples = named
    elif _is_polar(names):
        raise InputError(f"{label}: its text gives magnitude and phase; save I and Q instead")
    else:
        samples = _without_counters(label, rest, rising, rows, overrides)
    if not samples:
        raise InputError(f"{label}: is text with a time or index, but no column of samples")
    is_complex = rows.dtype.kind == "c"
    is_paired = not is_complex and _is_paired(label, len(samples), overrides)
    unnamed = [at for at in rising if not names and at not in samples]
    time = next(iter(times or [at for at in unnamed if (rows[:, at].real % 1).any()]), None)
    units = words_of(names[time]) if names and time is not None else []
    seconds = next((_SECONDS[word] for word in units if word in _SECONDS), None)
    return Columns(tuple(samples), is_complex, is_paired, time, seconds)


def title_settings(titles: Sequence[str]) -> Iterator[tuple[str, float]]:
    """
    >>> list(title_settings(["# Sample rate: 2.5 MS/s, fc=868e6", "fs;1,000,000"]))
    [('Sample rate', 2500000.0), ('fc', 868000000.0)]
    """
    for title in titles:
        for name, unit_in_name, number, unit in _SETTING.findall(title[:200]):
            if is_setting(name):
                with suppress(InputError):
                    yield (
                        name,
                        parse_quantity(number.replace(",", ".") + (unit_in_name or unit), RATE),
                    )


class TimeColumn:
    """The sample rate that the times give, to as many digits as their rounding leaves certain."""

    def __init__(self, seconds: float | None) -> None:
        self._seconds = seconds
        self._first = self._last = 0.0
        self._count, self._least_step, self._most_step = 0, math.inf, -math.inf

    def add(self, times: Array) -> None:
        if not len(times):
            return
        with np.errstate(all="ignore"):
            steps = np.diff(times, prepend=self._last)[0 if self._count else 1 :]
        self._first = self._first if self._count else float(times[0])
        self._last, self._count = float(times[-1]), self._count + len(times)
        self._least_step = float(steps.min(initial=self._least_step))
        self._most_step = float(steps.max(initial=self._most_step))

    def sample_rate(self, label: str) -> float | None:
        span = self._last - self._first
        if not 0 < span < math.inf or not (step := span / (self._count - 1)):
            return None
        # Times rounded more coarsely than a sample have steps of zero, and are not uneven.
        if not self._least_step >= 0 or (self._least_step and self._most_step > 1.9 * step):
            warn(f"{label}: its times are uneven, as if rows were lost, and give no sample rate")
            return None
        if self._seconds is None and step >= 1:  # An index, or time in an unknown unit.
            return None
        rate = 1 / step / (self._seconds or 1)
        doubt = max((self._most_step - self._least_step) / span, 1e-9)
        rounded = (float(f"{rate:.{digits}g}") for digits in range(1, 18))
        return valid_hertz(next((r for r in rounded if abs(r - rate) <= doubt * rate), None))


def _names(layout: Layout, titles: Sequence[str]) -> list[str]:
    """Of the last header line that names a column we know, as a line of units may follow it."""
    for title in reversed([title for title in titles if title.strip()][-3:]):
        names = layout.dialect.names(title)
        words = {word for name in names for word in words_of(name)}
        halves = {half[0] for name in names if (half := component_of(name))}
        is_terse = all(len(words_of(name)) <= 4 for name in names)
        if is_terse and (len(halves) == 2 or words & {*_TIME_WORDS, "index"} or _is_polar(names)):
            if len(names) == len(layout.pattern) - 1 and len(halves) == 2:
                return ["", *names]  # R gives its row numbers no name.
            if len(names) == len(layout.pattern):
                return names
    return []


def _is_polar(names: Sequence[str]) -> bool:
    words = {word for name in names for word in words_of(name)}
    return bool(words & _MAGNITUDE_WORDS and words & _PHASE_WORDS)


def _is_monotonic(values: Array) -> bool:
    return bool((values[1:] >= values[:-1]).all() or (values[1:] <= values[:-1]).all())


def _rises(values: Array) -> bool:
    return bool(values[-1] > values[0]) and _is_monotonic(values)


def _named_pairs(names: Sequence[str], among: Sequence[int]) -> list[int]:
    halves = {at: half[0] for at in sorted(among) if names and (half := component_of(names[at]))}
    i, q = ([at for at, half in halves.items() if half == wanted] for wanted in "IQ")
    return [at for pair in zip(i, q, strict=True) for at in pair] if len(i) == len(q) else []


def _without_counters(
    label: str, columns: list[int], rising: list[int], rows: Array, overrides: Overrides
) -> list[int]:
    """A rising column is an index or time if it spoils the pairs, or if no other is a ramp."""
    if len(columns) in (1, overrides.channels):
        return columns
    if len(columns) % 2:
        spare = next((at for at in (columns[0], columns[-1]) if at in rising), None)
        return [at for at in columns if at != spare]
    others = [at for at in columns if at not in rising]
    is_mixed = 0 < len(others) < len(columns) and len(rows) >= _RAMP_ROWS
    if not is_mixed or any(_is_monotonic(rows[:, at]) for at in others):
        return columns
    if len(others) % 2 == 0:  # Both an index and a time.
        return others
    if len(columns) > 2 or (overrides.datatype and overrides.datatype.is_complex):
        return columns
    if not overrides.datatype:
        warn(
            f"{label}: one of its two text columns only rises, so it is taken for time and the "
            "other for real samples; pass --format cf32 if they are I and Q"
        )
    return others


def _is_paired(label: str, count: int, overrides: Overrides) -> bool:
    """One column is real, unless --format says that it holds I and Q by turns."""
    asked = overrides.datatype
    if not asked.is_complex if asked else count in (1, overrides.channels):
        return False
    if count > 1 and count % 2:
        raise InputError(
            f"{label}: is text with {count} columns of numbers, none of them a time or index; "
            f"name I and Q in a header line, or pass --channels {count} for real channels"
        )
    return True
