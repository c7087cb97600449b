"""SigMF's JSON, parsed as a stream so that a million annotations need little memory."""

import io
import json
import re
import zlib
from bisect import bisect_right
from collections.abc import Iterator, Sequence
from typing import IO, Any

from sdrwsn._errors import InputError
from sdrwsn.iq.storage import StoredFile, reading

MAX_METADATA_BYTES = 512 << 20
# The most text that is turned into Python objects at once, which take several times the room.
MAX_DECODED_CHARACTERS = 16 << 20

_BATCH_CHARACTERS = 1 << 18
_LONGEST_TOKEN = 64  # Longer than any double, or a word such as "-Infinity".
_SPACE = re.compile(r"[ \t\r\n]*")


class PackedAnnotations(Sequence[Any]):
    """A read-only list that keeps its items as compressed JSON, and decodes a batch at a time."""

    def __init__(self) -> None:
        self._batches: list[bytes] = []
        self._starts = [0]
        self._decoded: tuple[int, list[Any]] = (-1, [])

    def add_batch(self, texts: list[str]) -> None:
        self._batches.append(zlib.compress(f"[{','.join(texts)}]".encode(), 1))
        self._starts.append(len(self) + len(texts))

    def __len__(self) -> int:
        return self._starts[-1]

    def __iter__(self) -> Iterator[Any]:
        for batch in self._batches:
            yield from json.loads(zlib.decompress(batch))

    def __getitem__(self, index: int | slice) -> Any:
        chosen = range(len(self))[index]
        if isinstance(chosen, range):
            return [self[position] for position in chosen]
        batch = bisect_right(self._starts, chosen) - 1
        if self._decoded[0] != batch:
            self._decoded = batch, json.loads(zlib.decompress(self._batches[batch]))
        return self._decoded[1][chosen - self._starts[batch]]


def load_metadata(file: StoredFile) -> dict[str, Any]:
    """The top-level object. Annotations too many for a list come as `PackedAnnotations`."""
    if file.size_bytes > MAX_METADATA_BYTES:
        raise InputError(
            f"{file.label}: is over the limit of {MAX_METADATA_BYTES >> 20} MiB for metadata; "
            "remove some annotations"
        )
    encoding = json.detect_encoding(file.head(4))
    with reading(file.label), file.open() as stream:
        try:
            return _Parser(io.TextIOWrapper(stream, encoding), file.label).document()
        except UnicodeError:
            raise InputError(f"{file.label}: is not UTF-8 text; save it as UTF-8") from None


class _Parser:
    """Walks the two outer levels, and leaves each value within them to the json module."""

    def __init__(self, stream: IO[str], label: str) -> None:
        self._stream, self._label = stream, label
        self._decode = json.JSONDecoder().raw_decode
        self._text, self._at, self._lines_dropped = "", 0, 0
        self._decoded_characters = 0

    def document(self) -> dict[str, Any]:
        document: dict[str, Any] = {}
        for _ in self._items("{", "}"):
            if self._peek() != '"':
                raise self._syntax_error("expecting a key in double quotes", self._at)
            key = self._kept_value()
            self._expect(":")
            is_list = key == "annotations" and self._peek() == "["
            document[key] = self._annotations() if is_list else self._kept_value()
        if self._peek():
            raise self._syntax_error("extra text after the end", self._at)
        return document

    def _annotations(self) -> Sequence[Any]:
        packed = PackedAnnotations()
        batch: list[str] = []
        characters = packed_characters = 0
        for _ in self._items("[", "]"):
            batch.append(self._value()[1])
            characters += len(batch[-1]) + 32  # Even an empty object takes room.
            if characters - packed_characters > _BATCH_CHARACTERS:
                packed.add_batch(batch)
                batch, packed_characters = [], characters
        packed.add_batch(batch)
        return packed if characters > MAX_DECODED_CHARACTERS else list(packed)

    def _items(self, opening: str, closing: str) -> Iterator[None]:
        """Stops before each item of an object or array, for the caller to read it."""
        self._expect(opening)
        if self._peek() != closing:
            yield
            while self._peek() == ",":
                self._at += 1
                yield
        self._expect(closing)

    def _kept_value(self) -> Any:
        value, text = self._value()
        self._decoded_characters += len(text)
        if self._decoded_characters > MAX_DECODED_CHARACTERS:
            raise self._too_large()
        return value

    def _value(self) -> tuple[Any, str]:
        self._peek()
        while True:
            # Near the end of the text read so far, a number or an error may be a token cut short.
            safe_end = len(self._text) - _LONGEST_TOKEN
            try:
                value, end = self._decode(self._text, self._at)
            except json.JSONDecodeError as error:
                cut_short = error.pos > safe_end or error.msg.startswith("Unterminated")
                if not cut_short or not self._read_more():
                    raise self._syntax_error(error.msg.removesuffix(" at"), error.pos) from None
            except (RecursionError, ValueError):
                raise self._syntax_error("nested too deeply or too long", self._at) from None
            else:
                if end <= safe_end or not self._read_more():
                    text, self._at = self._text[self._at : end], end
                    return value, text

    def _peek(self) -> str:
        """The next character that is not white space; empty at the end."""
        while True:
            if space := _SPACE.match(self._text, self._at):
                self._at = space.end()
            if self._at < len(self._text) or not self._read_more():
                return self._text[self._at : self._at + 1]

    def _expect(self, character: str) -> None:
        if self._peek() != character:
            raise self._syntax_error(f"expecting {character!r}", self._at)
        self._at += 1

    def _read_more(self) -> bool:
        unread = len(self._text) - self._at
        if unread > MAX_DECODED_CHARACTERS:
            raise self._too_large()
        more = self._stream.read(min(max(unread, _BATCH_CHARACTERS), MAX_DECODED_CHARACTERS // 4))
        if more:
            self._lines_dropped += self._text.count("\n", 0, self._at)
            self._text, self._at = self._text[self._at :] + more, 0
        return bool(more)

    def _syntax_error(self, problem: str, position: int) -> InputError:
        line = self._lines_dropped + self._text.count("\n", 0, position) + 1
        if position >= len(self._text):
            problem = "the file ends too early"
        return InputError(
            f"{self._label}: line {line} is not valid SigMF JSON ({problem}); repair the metadata"
        )

    def _too_large(self) -> InputError:
        return InputError(
            f"{self._label}: its global fields and captures, or one annotation, are over the "
            f"limit of {MAX_DECODED_CHARACTERS >> 20} MiB; shorten them"
        )
