"""Showing users' text."""

import difflib
from collections.abc import Iterable


def printable(text: str) -> str:
    """`text` with control characters other than newline shown, so that no terminal obeys them."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)


def suggestion(word: str, choices: Iterable[str]) -> str:
    """The likeliest of `choices`, or else all of them."""
    known = {choice.lower(): choice for choice in choices}
    close = difflib.get_close_matches(word.lower(), known, n=1)
    return (
        f"did you mean {known[close[0]]}?" if close else f"choose from {', '.join(known.values())}"
    )
