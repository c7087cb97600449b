"""CSV and other text. One pass checks and counts the lines; blocks are parsed again when read."""

import io
import re
from array import array
from bisect import bisect_right
from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from functools import partial
from typing import IO

import numpy as np

from sdrwsn._errors import InputError
from sdrwsn._types import Array
from sdrwsn.iq.datatypes import Datatype
from sdrwsn.iq.file_map import MAX_CHANNELS, Dataset, FileMap, Overrides, check_channels
from sdrwsn.iq.inflating import PADDING_RATIO
from sdrwsn.iq.raw import unbroken_file_map
from sdrwsn.iq.storage import BlockAt, StoredFile, computed_file, warn
from sdrwsn.iq.text_columns import Columns, TimeColumn, choose_columns, title_settings
from sdrwsn.iq.text_layout import Layout, find_layout, grouped_number
from sdrwsn.iq.variables import stated_hertz

MAX_ROW_WISE_BYTES = 32 << 20
MAX_PADDING_BYTES = 32 << 20  # Text is parsed twenty times more slowly than gzip is unpacked.
_BLOCK_BYTES = 1 << 18  # Also the most that titles may take.
_MAX_COLUMNS = 2 * MAX_CHANNELS + 2
_MAX_FOOTER_LINES = 20
_LINES_CHECKED = 500
_FLOAT_BYTES = 4
_NUMBER_IN_LABEL = re.compile(r"[^\d.]{0,3}\d+\.\d+(e[-+]?\d+)?[^\d.]{0,3}")  # As in Q=0.5V.
_CODE_UNITS = {"utf-8": "u1", "utf-16-le": "<u2", "utf-16-be": ">u2"}
_CODE_UNITS |= {"utf-32-le": "<u4", "utf-32-be": ">u4"}


@dataclass
class _Index:
    """Block i starts at `start_bytes[i]`, and holds the rows from `start_rows[i]`."""

    start_bytes: "array[int]" = field(default_factory=lambda: array("q"))
    start_rows: "array[int]" = field(default_factory=lambda: array("q"))
    num_rows: int = 0


@dataclass(frozen=True)
class _Table:
    file: StoredFile
    encoding: str
    layout: Layout
    titles: tuple[str, ...]  # The lines before the first row.

    def rows(self, stream: IO[bytes], start_byte: int) -> tuple[Array, list[int], str, int]:
        """A block's rows, the numbers of the lines that are not rows, its text and its end."""
        text, end_byte = _read_lines(stream, self.file, self.encoding, start_byte)
        lines = self.layout.dialect.tidy(text)
        if start_byte == 0:
            lines[: len(self.titles)] = [""] * len(self.titles)
        try:
            return self.layout.parse(lines), [], text, end_byte
        except ValueError:
            fits = [self.layout.fits(line) for line in lines]
        rows = self.layout.parse([line for line, fit in zip(lines, fits, strict=True) if fit])
        # Files that were joined repeat their header.
        repeated = {"", *self.layout.dialect.tidy("\n".join(self.titles))}
        bad = [at for at, line in enumerate(lines) if not fits[at] and line not in repeated]
        return rows, bad, text, end_byte


def text_file_map(file: StoredFile, encoding: str, overrides: Overrides) -> FileMap:
    if file.size_bytes > max(MAX_PADDING_BYTES, PADDING_RATIO * file.disk_bytes):
        raise InputError(
            f"{file.label}: is text that unpacks to {file.size_bytes // file.disk_bytes} times its "
            f"size, and the limit for such text is {MAX_PADDING_BYTES >> 20} MiB; unpack it first"
        )
    table = _find_table(file, encoding)
    with table.file.open() as stream:
        columns = choose_columns(
            file.label, table.layout, table.titles, table.rows(stream, 0)[0], overrides
        )
        index, levels, times = _Index(), _Levels(), TimeColumn(columns.seconds)
        for start_byte, rows in _checked_blocks(table, stream):
            if rows.dtype.kind == "c" and not columns.is_complex:
                if not columns.is_paired:  # Its first samples had no imaginary part.
                    columns = replace(columns, is_complex=True)
                elif rows.imag.any():
                    raise InputError(f"{file.label}: its text mixes I and Q with complex numbers")
            index.start_bytes.append(start_byte)
            index.start_rows.append(index.num_rows)
            index.num_rows += len(rows)
            levels.add(columns.numbers(rows))
            if columns.time is not None:
                times.add(rows[:, columns.time].real)
    zero, full_scale = (0.0, 1.0) if columns.is_complex else levels.scale(file, overrides.datatype)
    datatype = Datatype(columns.is_complex or columns.is_paired, "f", 8 * _FLOAT_BYTES)
    channels = check_channels(file.label, max(1, columns.numbers_per_row // datatype.components))
    parsed = computed_file(
        file,
        index.num_rows * columns.numbers_per_row * _FLOAT_BYTES,
        partial(_start_parsing, table, columns, index, zero, full_scale),
    )
    dataset = Dataset(parsed, datatype, overrides.channels or channels, (0,), (0,))
    sample_rate, frequency = stated_hertz(file.label, title_settings(table.titles))
    return unbroken_file_map(
        "text",
        dataset,
        parsed.size_bytes // dataset.step_bytes,
        overrides,
        sample_rate=sample_rate or times.sample_rate(file.label),
        frequency=frequency,
    )


def _decoded(stored: bytes, encoding: str) -> str:
    try:
        text = stored.decode(encoding)
    except UnicodeDecodeError:
        text = stored.decode("cp1252" if encoding == "utf-8" else encoding, "replace")
    # Python's csv module on Windows ends lines in CR CR LF, which gives harmless blank ones.
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _read_lines(
    stream: IO[bytes], file: StoredFile, encoding: str, start_byte: int
) -> tuple[str, int]:
    """A block of whole lines, and the byte after it. A line that is too long is given in part."""
    stream.seek(start_byte)
    stored = stream.read(_BLOCK_BYTES)
    if not stored:
        raise EOFError("it changed while open")
    if start_byte + len(stored) < file.size_bytes:
        dtype = np.dtype(_CODE_UNITS[encoding])
        units = np.frombuffer(stored, dtype, len(stored) // dtype.itemsize)
        # A carriage return at the very end may be half of a CRLF.
        ends = np.flatnonzero((units[:-1] == ord("\n")) | (units[:-1] == ord("\r")))
        if len(ends):
            end = ends[-1] + 1 + (units[ends[-1] + 1] == ord("\n"))
            stored = stored[: end * dtype.itemsize]
    return _decoded(stored, encoding), start_byte + len(stored)


def _find_table(file: StoredFile, encoding: str, *, may_transpose: bool = True) -> _Table:
    with file.open() as stream:
        text, end_byte = _read_lines(stream, file, encoding, 0)
    layout = find_layout(text)
    if may_transpose and end_byte < min(file.size_bytes, _BLOCK_BYTES // 2):
        # A line too long for the block follows the titles.
        long = find_layout(_decoded(file.head(_BLOCK_BYTES)[end_byte:], encoding))
        layout = long if long and len(long.pattern) > _MAX_COLUMNS else layout
    if layout is None or 2 * sum(layout.pattern) < len(layout.pattern) - 4:
        raise InputError(
            f"{file.label}: is text, but no columns of numbers start in its first "
            f"{_BLOCK_BYTES >> 10} KiB; save a line for each sample, such as 0.25,-0.5"
        )
    lines = layout.dialect.tidy(text)
    width = len(layout.pattern)
    is_short = end_byte == file.size_bytes and width > max(8, sum(map(bool, lines)))
    if may_transpose and (is_short or width > _MAX_COLUMNS):
        return _find_table(_transposed(file, encoding, layout), "utf-8", may_transpose=False)
    first = next((at for at, line in enumerate(lines) if layout.fits(line)), None)
    if first is None or width > _MAX_COLUMNS:
        raise InputError(f"{file.label}: its text has lines of over {_MAX_COLUMNS} fields")
    has_fractions = re.search(r"\.\d", "".join(lines[first + 1 :][:1]))
    if width > 1 and has_fractions and _is_numbering(layout, lines[first]):
        first += 1
    written = text.split("\n")
    if number := grouped_number(layout, lines[first:][:_LINES_CHECKED]):
        raise InputError(
            f"{file.label}: in its text, {number} may be a fraction or thousands; "
            "save it without thousands separators"
        )
    if unread := next(filter(_NUMBER_IN_LABEL.fullmatch, layout.labels(lines[first])), None):
        warn(f"{file.label}: the column with {unread[:40]!r} is taken for labels, and left out")
    for at, line in enumerate(lines[:first]):
        if line and _is_damaged_row(layout, line):
            warn(f"{file.label}: line {at + 1}, {written[at][:40]!r}, is taken for a title")
            break
    return _Table(file, encoding, layout, tuple(written[:first]))


def _is_numbering(layout: Layout, line: str) -> bool:
    """pandas heads columns that have no names with 0, 1 and so on."""
    fields = [*filter(None, layout.dialect.fields(line))]
    return fields == [*map(str, range(len(fields)))]


def _is_damaged_row(layout: Layout, line: str) -> bool:
    """Titles such as Points,1000 have numbers too, but after a name."""
    pattern = layout.dialect.pattern(line)
    is_named = re.fullmatch(r"(?!N/?A$|n/?a$)[^\W\d][^.]*", layout.dialect.fields(line)[0])
    is_alike = all(pattern) or (any(pattern) and len(pattern) == len(layout.pattern))
    return is_alike and not is_named and not _is_numbering(layout, line)


def _transposed(file: StoredFile, encoding: str, layout: Layout) -> StoredFile:
    """Text that has a line for each channel, as text that has a line for each sample."""
    if file.size_bytes > MAX_ROW_WISE_BYTES:
        raise InputError(
            f"{file.label}: is text with its samples along the lines, of which "
            f"{MAX_ROW_WISE_BYTES >> 20} MiB can be read; save it with a line for each sample"
        )
    text = _decoded(file.head(file.size_bytes), encoding)
    if text.count("\n") > 2 * _MAX_COLUMNS:
        raise InputError(f"{file.label}: its text has too many lines as well as columns")
    dialect, written = layout.dialect, text.split("\n")
    lines = dialect.tidy(text)
    is_row = [sum(dialect.pattern(line[:200])) > 2 for line in lines]
    titles = written[: is_row.index(True)] if any(is_row) else []
    separator = re.escape(dialect.separator or " \t")
    rows = [
        (found[0].strip() for found in re.finditer(f"[^{separator}]+", line))
        for line in lines[len(titles) :]
        if line
    ]
    output = io.BytesIO()
    output.write("".join(f"{title}\n" for title in titles).encode())
    try:
        output.writelines(f"{';'.join(fields)}\n".encode() for fields in zip(*rows, strict=True))
    except ValueError:
        raise InputError(f"{file.label}: its lines of text differ in length") from None
    content = output.getvalue()
    return replace(file, size_bytes=len(content), open=partial(io.BytesIO, content))


def _checked_blocks(table: _Table, stream: IO[bytes]) -> Iterator[tuple[int, Array]]:
    """Each block's first byte and rows. Only a footer or a cut last line may be anything else."""
    file, start_byte, lines_before = table.file, 0, 0
    while start_byte < file.size_bytes:
        rows, bad, text, end_byte = table.rows(stream, start_byte)
        is_last = end_byte == file.size_bytes
        if not is_last and not text.endswith("\n"):
            raise InputError(f"{file.label}: line {lines_before + 1} of its text is too long")
        if bad:
            lines = text.split("\n")
            where = f"{file.label}: line {lines_before + bad[0] + 1}, {lines[bad[0]][:40]!r},"
            rest = [line for line in table.layout.dialect.tidy(text)[bad[0] :] if line]
            if not is_last or len(rest) > min(len(bad), _MAX_FOOTER_LINES):
                raise InputError(
                    f"{where} is not {sum(table.layout.pattern)} number(s) like the other lines "
                    "of this text; mend or remove it"
                )
            warn(f"{where} is cut off or a footer; the samples end before it")
        if len(rows):
            yield start_byte, rows
        start_byte, lines_before = end_byte, lines_before + text.count("\n")


class _Levels:
    """Whole numbers are a converter's counts, which are scaled as in a binary file."""

    def __init__(self) -> None:
        self._are_whole, self._least, self._most = True, 0.0, 0.0
        self._total, self._count = 0.0, 0

    def add(self, numbers: Array) -> None:
        if not self._are_whole or not (numbers := numbers[np.isfinite(numbers)]).size:
            return
        self._are_whole = bool(abs(numbers).max() <= 2**32 and (numbers == np.rint(numbers)).all())
        if self._are_whole:
            self._least = min(self._least, float(numbers.min()))
            self._most = max(self._most, float(numbers.max()))
            self._total, self._count = self._total + numbers.sum(), self._count + numbers.size

    def scale(self, file: StoredFile, asked: Datatype | None) -> tuple[float, float]:
        """The zero and the full scale."""
        if asked and asked.kind == "f":
            return 0, 1
        if asked and self._are_whole:
            full_scale = 2.0 ** (asked.bits - 1)
            zero = full_scale if asked.kind == "u" else 0
            if zero - full_scale <= self._least and self._most < zero + full_scale:
                return zero, full_scale
        if asked:
            warn(f"{file.label}: is text whose numbers are not {asked.name}; --format is ignored")
        peak = max(-self._least, self._most)
        if not self._are_whole or peak <= 1:
            return 0, 1
        if self._least == 0 and peak <= 255 and abs(self._total / self._count - 127.5) < 8:
            return 128, 128  # An RTL-SDR's bytes.
        return 0, next((2.0**bits for bits in (11, 15, 23) if peak <= 2**bits), 2.0**31)


def _start_parsing(
    table: _Table,
    columns: Columns,
    index: _Index,
    zero: float,
    full_scale: float,
    opened: ExitStack,
) -> BlockAt:
    stream = opened.enter_context(table.file.open())
    row_bytes = columns.numbers_per_row * _FLOAT_BYTES

    def block_at(byte: int) -> tuple[int, bytes]:
        block = bisect_right(index.start_rows, byte // row_bytes) - 1
        numbers = columns.numbers(table.rows(stream, index.start_bytes[block])[0])
        with np.errstate(over="ignore"):
            stored = ((numbers - zero) / full_scale).astype("<f4").tobytes()
        return index.start_rows[block] * row_bytes, stored

    return block_at
