"""Argument checks that name the argument."""

import math
import os
from numbers import Integral, Real
from pathlib import Path

from sdrwsn._errors import InputError


def check_count(name: str, value: object, low: int, high: int) -> int:
    """Return `value` if it is a whole number from `low` to `high`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or not low <= int(value) <= high:
        raise InputError(f"{name} must be a whole number from {low} to {high}, not {value!r}")
    return int(value)


def check_number(
    name: str, value: object, low: float, high: float = math.inf, *, above: bool = False
) -> float:
    """Return `value` if it is finite and from `low` (or `above` it) to `high`."""
    number = float(value) if isinstance(value, Real) and not isinstance(value, bool) else math.nan
    if not math.isfinite(number) or not low <= number <= high or (above and number == low):
        lower = f"above {low:g}" if above else f"at least {low:g}"
        upper = f" and at most {high:g}" if math.isfinite(high) else ""
        raise InputError(f"{name} must be a finite number {lower}{upper}, not {value!r}")
    return number


def check_writable(path: Path) -> None:
    """Refuse a `path` at which no file can be written."""
    if not path.absolute().parent.is_dir() or path.is_dir():
        raise InputError(f"{path}: not a file in an existing folder")
    if not os.access(path if path.exists() else path.absolute().parent, os.W_OK):
        raise InputError(f"{path} cannot be written")
