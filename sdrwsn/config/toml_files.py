"""Reading TOML as people save it."""

import codecs
import re
from pathlib import Path
from typing import Any

import msgspec

from sdrwsn._errors import InputError

_MAX_FILE_BYTES = 2**20
# Strings and comments come first, to be passed over. A unit's first letter is no exponent's.
_BARE_QUANTITY = re.compile(
    r""""(?:[^"\\\n]|\\.)*"|'[^'\n]*'|#.*"""
    r"|(?<=[=\[,\s])([-+]?[\d.][\d._]*(?:[eE][-+]?\d+)? ?[^\W\d_eE][a-zA-Z/]*)(?=\s*(?:[,\]}#]|$))",
    re.MULTILINE,
)


def read_toml(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            raw = file.read(_MAX_FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}") from None
    if len(raw) > _MAX_FILE_BYTES:
        raise InputError(f"{path}: the file may be at most 1 MiB")
    text = _decode(raw, path).replace("\r\n", "\n").replace("\r", "\n")
    try:
        document = msgspec.toml.decode(text)
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        hint = "; it holds non-breaking spaces, which TOML does not take" if "\xa0" in text else ""
        if bare := next(filter(None, _BARE_QUANTITY.findall(text)), None):
            hint += f'; a value with a unit goes in quotes, as in "{bare}"'
        raise InputError(f"{path}: not valid TOML: {error}{hint}") from None
    return document


def quote_quantities(text: str) -> str:
    """TOML for a list or table that is typed with bare units.

    >>> quote_quantities("[0, 1e-6, 2us]")
    '[0, 1e-6, "2us"]'
    """
    return _BARE_QUANTITY.sub(lambda found: f'"{found[1]}"' if found[1] else found[0], text)


def _decode(raw: bytes, path: Path) -> str:
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif b"\0" in raw[:2]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    else:
        encoding = "utf-8-sig"
    # A legacy code page is harmless in comments; anywhere else it would be a guess.
    text = raw.decode(encoding, errors="replace")
    for number, line in enumerate(text.splitlines(), start=1):
        if "\ufffd" in line.partition("#")[0]:
            raise InputError(f"{path}: line {number} is not Unicode text; save the file as UTF-8")
    return text
