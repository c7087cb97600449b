"""What the name of a recording says about it, by the conventions of common SDR programs."""

import re
from pathlib import PurePath
from typing import NamedTuple

from sdrwsn._units import FREQUENCY, parse_quantity
from sdrwsn.iq.datatypes import Datatype, common_datatype
from sdrwsn.iq.file_map import valid_hertz

_SUFFIX_DATATYPES = {
    "data": "cu8",
    "complex16u": "cu8",
    "complex16s": "cs8",
    "complex32u": "cu16",
    "complex32s": "cs16",
    "cfile": "cf32",
    "complex": "cf32",
}
_GQRX = re.compile(r"gqrx_\d{8}_\d{6}_(\d+)_(\d+)_fc\.raw", re.IGNORECASE)
# Universal Radio Hacker writes "_" for the decimal point, and may add a bandwidth in Hz.
_URH = re.compile(r"-\d{8}_\d{6}-(\d+(?:_\d+)?)([kKMG]?)Hz-(\d+(?:_\d+)?)([kKMG]?)Sps")
_QUANTITY = re.compile(r"(\d+(?:\.\d+)?)([kmg]?)(hz|sps|)", re.IGNORECASE)


class NameHints(NamedTuple):
    datatype: Datatype | None
    sample_rate: float | None
    frequency: float | None


def read_name(path: PurePath) -> NameHints:
    """Only the last part of `path` counts. A value that the name gives twice over is unknown.

    >>> read_name(PurePath("g001_433.92M_250k.cu8"))[1:]
    (250000.0, 433920000.0)
    """
    if match := _GQRX.search(path.name):
        return NameHints(common_datatype("cf32"), _hertz(match[2]), _hertz(match[1]))
    suffix = path.suffix[1:].lower()
    datatype = common_datatype(_SUFFIX_DATATYPES.get(suffix, suffix))
    if match := _URH.search(path.name):
        return NameHints(datatype, _hertz(match[3], match[4]), _hertz(match[1], match[2]))

    rates, frequencies = set(), set()
    for word in re.split(r"[-_ ]", path.name if suffix[:1].isdigit() else path.stem):
        if match := _QUANTITY.fullmatch(word):
            number, prefix, unit = match[1], match[2], match[3].lower()
            # Without a unit, rtl_433's rule holds: M is a frequency and k a rate.
            if unit == "sps" or (not unit and prefix == "k"):
                rates.add(_hertz(number, prefix))
            elif unit == "hz" or prefix == "M":
                frequencies.add(_hertz(number, prefix))
    return NameHints(datatype, _only(rates), _only(frequencies))


def _hertz(number: str, prefix: str = "") -> float | None:
    """In a file's name, m is mega too."""
    return valid_hertz(parse_quantity(number.replace("_", ".") + prefix.upper(), FREQUENCY))


def _only(values: set[float | None]) -> float | None:
    return values.pop() if len(values) == 1 else None
