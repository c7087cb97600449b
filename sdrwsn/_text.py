"""Showing users' text."""

import difflib
from collections.abc import Iterable


def unicode_text(text: str) -> str:
    r"""`text` with those bytes of a file's name that are not UTF-8 spelt out.

    >>> print(unicode_text("caf\udce9"))
    caf\xe9
    """
    try:
        return text.encode(errors="surrogateescape").decode(errors="backslashreplace")
    except UnicodeEncodeError:  # Half of a pair, which JSON can hold.
        return text.encode(errors="backslashreplace").decode()


def printable(text: str) -> str:
    """`text` with control characters other than newline shown, so that no terminal obeys them."""
    return "".join(
        c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in unicode_text(text)
    )


def printable_line(text: str) -> str:
    """As `printable`, with newlines shown too: for a name in a title or a table."""
    return printable(text.replace("\n", r"\n"))


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The likeliest of `choices`, or else all of them."""
    known = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word.lower(), known, n=1)
    return (
        f"did you mean {known[close[0]]}?" if close else f"choose from {', '.join(known.values())}"
    )
