"""How a text file sets out its numbers, worked out from its first lines."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from sdrwsn._types import Array

_UNSIGNED = r"(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[-+]?\d+)?|nan|inf(?:inity)?)"
_REAL = rf"[-+]?{_UNSIGNED}"
_NUMBER = re.compile(rf"{_REAL}(?:j|[-+]{_UNSIGNED}j)?", re.IGNORECASE | re.ASCII)
_GROUPED = re.compile(r"-?[1-9]\d?\.\d{3}")
_COMMENT_MARKS = "#%/!"
_SPELLINGS = dict.fromkeys("()[]{}'\ufeff\x1a", "") | {"\N{MINUS SIGN}": "-", "\f": " "}
# In this order: the second and third undo what the first does to infinity.
_COMPLEX_SPELLINGS = {"i": "j", "jnfjnjty": "inf", "jnf": "inf", "jm": "j", "*j": "j"}
_COMPLEX_SPELLINGS |= {" + ": "+", " - ": "-", "+-": "-"}
_LINES_JUDGED = 40

Pattern = tuple[bool, ...]
"""Which fields of a line are numbers."""


@dataclass(frozen=True)
class Dialect:
    separator: str | None  # None: any run of spaces and tabs.

    def tidy(self, text: str) -> list[str]:
        """The lines of `text`, with numbers spelled as NumPy reads them and comments blanked."""
        text = unicodedata.normalize("NFKC", text)
        if self.separator != ",":
            text = text.replace(",", ".")
        text = re.sub(r"\(([\d.]+)\)", r"-\1", text)  # A spreadsheet's negative number.
        for spelling, plain in _SPELLINGS.items():
            text = text.replace(spelling, plain)
        if ": " in text:  # An index, as in "7: 0.5, 0.25".
            text = re.sub(r"(?m)^( *\d+): ", rf"\1{self.separator or ' '}", text)
        if "i" in text or "j" in text:
            for spelling, plain in _COMPLEX_SPELLINGS.items():
                text = text.replace(spelling, plain)
            text = re.sub(r" (?=[-+][\d.]+(?:[eE][-+]?\d+)?j)(?<=\d )", "", text)  # 1 +2j
        lines = text.split("\n")
        if '"' in text:
            lines = [self._unquoted(line) for line in lines]
        if any(mark in text for mark in _COMMENT_MARKS):
            lines = [
                "" if line.lstrip()[:1] in _COMMENT_MARKS else line.partition("#")[0]
                for line in lines
            ]
        trailing = f" \t;{self.separator or ''}"
        return [line.rstrip(trailing) for line in lines]

    def fields(self, line: str) -> list[str]:
        return [field.strip() for field in line.split(self.separator)]

    def pattern(self, line: str) -> Pattern:
        """Of a tidy line."""
        return tuple(bool(_NUMBER.fullmatch(field)) for field in self.fields(line))

    def names(self, header: str) -> list[str]:
        """The fields of a line as it was written, which may be a comment."""
        header = header.lstrip(f"\ufeff {_COMMENT_MARKS}").rstrip(f" \t{self.separator or ''}")
        if self.separator is None:  # A unit in brackets belongs to the name before it.
            return re.findall(r'"[^"]*"|[^\s,]+(?: [(\[]\S*[)\]])?', header)
        return self.fields(self._unquoted(header))

    def _unquoted(self, line: str) -> str:
        """A comma inside quotes is a decimal one."""
        parts = line.split('"')
        parts[1::2] = [
            part.replace(",", ".").strip().replace(self.separator or " ", "_")
            for part in parts[1::2]
        ]
        return "".join(parts)


@dataclass(frozen=True)
class Layout:
    dialect: Dialect
    pattern: Pattern

    def parse(self, lines: Sequence[str]) -> Array:
        """Tidy lines as a row each, complex if any number is. A bad line raises ValueError."""
        if not (lines := list(filter(None, lines))):
            return np.empty((0, len(self.pattern)))
        labels = {at: lambda _: 0 for at, is_number in enumerate(self.pattern) if not is_number}
        options = {"delimiter": self.dialect.separator, "converters": labels, "comments": None}
        try:
            rows = np.loadtxt(lines, float, ndmin=2, **options)  # type: ignore[call-overload]
        except ValueError:
            lines = [line.replace("J", "j") for line in lines]
            rows = np.loadtxt(lines, complex, ndmin=2, **options)  # type: ignore[call-overload]
        if rows.shape[1] != len(self.pattern):
            raise ValueError("another number of columns")
        return rows

    def labels(self, line: str) -> list[str]:
        fields = zip(self.dialect.fields(line), self.pattern, strict=True)
        return [field for field, is_number in fields if not is_number]

    def fits(self, line: str) -> bool:
        found = self.dialect.pattern(line)
        return len(found) == len(self.pattern) and all(map(bool.__ge__, found, self.pattern))


def find_layout(text: str) -> Layout | None:
    """The one that makes most numbers of the last lines of `text`; None if there are none."""
    best, best_score = None, (0.0, 0)
    for dialect in map(Dialect, (",", ";", "\t", "|", None)):
        lines = [*filter(None, dialect.tidy(text))][-_LINES_JUDGED:]
        for pattern, count in Counter(map(dialect.pattern, reversed(lines))).items():
            if (score := (count * sum(pattern) / len(pattern), sum(pattern))) > best_score:
                best, best_score = Layout(dialect, pattern), score
    if best == Layout(Dialect(","), (True, True)) and _is_one_decimal_column(text):
        return Layout(Dialect(";"), (True,))
    return best


def _is_one_decimal_column(text: str) -> bool:
    """Nobody writes a pair of integers as -0,05, or has a Q with no sign and a leading zero."""
    return bool(re.search(r"(?m)^-0,\d|\d,0\d", text)) and not re.search(r',[- "]|\d\.\d', text)


def grouped_number(layout: Layout, lines: Sequence[str]) -> str | None:
    """One like 1.234 in a column of others like 567, where every mark may be for thousands."""
    rows = [layout.dialect.fields(line) for line in lines if layout.fits(line)]
    for column in zip(*rows, strict=True):
        marked = [field for field in column if "." in field]
        has_hundreds = any(re.fullmatch(r"-?\d{3}", field) for field in column)
        if marked and has_hundreds and all(map(_GROUPED.fullmatch, marked)):
            return marked[0]
    return None
