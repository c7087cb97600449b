"""Rates, frequencies and times as people type them. See docs/flowgraphs.md."""

import re
from contextlib import suppress
from decimal import Decimal
from typing import Any, NamedTuple

from sdrwsn._errors import InputError


class Kind(NamedTuple):
    """A kind of quantity. `scales` has each way to write its unit, and what that is worth."""

    noun: str
    examples: str
    scales: dict[str, str]


def _prefixed(*units: str) -> dict[str, str]:
    # No m: it is milli by the standard, and mega by most who type it.
    prefixes = {"": "1", "k": "1e3", "K": "1e3", "M": "1e6", "G": "1e9", "g": "1e9"}
    return {prefix + unit: scale for prefix, scale in prefixes.items() for unit in units}


_HERTZ = "", "Hz", "hz", "HZ"
_SAMPLES_PER_SECOND = "S/s", "s/s", "Sa/s", "sps", "Sps", "SPS", "samples/s"
# All in lower case, these come from somebody who uses no capitals, and who means mega.
_MEGAHERTZ, _MEGASAMPLES = {"mhz": "1e6"}, {"msps": "1e6", "ms/s": "1e6"}
# No bare m, which may be minutes, and no S or MS, which may be samples.
_TIMES = {
    "1e-9": "n ns nS nsec",
    "1e-6": "u us uS usec \u00b5 \u00b5s \u00b5S \u03bc \u03bcs \u03bcS",
    "1e-3": "ms mS msec",
    "1": "s sec secs second seconds",
    "60": "min mins minute minutes",
    "3600": "h hr hour hours",
}

FREQUENCY = Kind("a frequency", "915MHz, 12.5k or 2.4e9", _prefixed(*_HERTZ) | _MEGAHERTZ)
RATE = Kind(
    "a rate",
    "2.4M, 250kS/s or 1e6",
    FREQUENCY.scales | _prefixed(*_SAMPLES_PER_SECOND) | _MEGASAMPLES,
)
DRIFT = Kind("a drift", "2kHz/s or 50", _prefixed("", "Hz/s", "hz/s"))
TIME = Kind(
    "a time",
    "10ms, 2us, 5min or 0.5",
    {"": "1"} | {unit: scale for scale, units in _TIMES.items() for unit in units.split()},
)

# The first ending that fits a key decides.
_KEY_ENDINGS = {
    "_hz_per_s": DRIFT,
    "_per_s": None,
    "rate_hz": RATE,
    "_hz": FREQUENCY,
    "_s": TIME,
    "_seconds": TIME,
}
_QUANTITY = re.compile(r"([-+]?(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?)\s*(\D*)")
_STARTS_AS_NUMBER = re.compile(r"\s*[-+\u2212]?\.?\d")
_MAX_CHARACTERS = 300  # More than a file's name can hold.


def parse_quantity(text: str, kind: Kind) -> float:
    """In hertz or seconds. The error says what is wrong with `text`, and what to write.

    >>> parse_quantity("2.4 MS/s", RATE), parse_quantity("10ms", TIME)
    (2400000.0, 0.01)
    """
    with suppress(ValueError):
        return float(text)
    text = text.strip().replace("\u2212", "-")
    match = _QUANTITY.fullmatch(text) if len(text) <= _MAX_CHARACTERS else None
    number, unit = match.groups() if match else ("", text)
    if match and unit in kind.scales:
        # In decimal, so that 433.92M is exactly 433.92e6.
        return float(Decimal(number) * Decimal(kind.scales[unit]))
    raise InputError(f"{text[:60]!r} {_objection(number, unit, kind)}")


def as_number(name: str, value: Any, kind: Kind | None) -> Any:
    """`value` with its quantities read, also in a list. Words such as "auto" stay."""
    if kind and isinstance(value, list | tuple):
        return [as_number(name, item, kind) for item in value]
    if not kind or not isinstance(value, str) or not _STARTS_AS_NUMBER.match(value):
        return value
    try:
        return parse_quantity(value, kind)
    except InputError as error:
        raise InputError(f"{name}: {error}") from None


def kind_of_key(key: str) -> Kind | None:
    """Keys end in their unit. The options of a user's class are its own, and stay as written."""
    if "_options." in key:
        return None
    return next((kind for ending, kind in _KEY_ENDINGS.items() if key.endswith(ending)), None)


def _objection(number: str, unit: str, kind: Kind) -> str:
    advice = f"write it like {kind.examples}"
    if re.search(r"\d,\d", unit):
        return f"is ambiguous: a comma may mark decimals or thousands; {advice}"
    if number and kind is TIME and unit in ("m", "M"):
        return f"is ambiguous; write {number}ms or {number}min"
    if number and kind is TIME and unit in ("S", "MS", "Ms"):
        return f"is ambiguous: it may count samples; write {number}{unit.lower()} for a time"
    other = next((k for k in (FREQUENCY, RATE, TIME) if number and unit in k.scales), None)
    if other and unit not in _prefixed(""):
        return f"is {other.noun}, not {kind.noun}; {advice}"
    if number and unit.startswith("m") and (mega := f"M{unit[1:]}") in kind.scales:
        return f"is ambiguous: m is milli and M is mega; write {number}{mega} or {number}e-3"
    return f"is not {kind.noun}; {advice}"
