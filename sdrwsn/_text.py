"""Showing users' text."""


def printable(text: str) -> str:
    """`text` with control characters other than newline shown, so that no terminal obeys them."""
    return "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in text)
