"""A sweep as a table for the terminal. It is plain text, so that no figure is ever cut short."""

from typing import Any

from sdrwsn._text import printable
from sdrwsn.experiments.sweep.intervals import CONFIDENCE
from sdrwsn.experiments.sweep.plan import value_text
from sdrwsn.experiments.sweep.result import PointResult, SweepResult


def sweep_summary(result: SweepResult) -> str:
    headings = ["BER", f"{CONFIDENCE:.0%} interval", "FER", "Updates", "Frames"]
    rows = [[*map(one_line, result.points[0].settings), *headings], *map(_row, result.points)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ["  ".join(map(str.rjust, row, widths)) for row in rows]
    short = [bool(result.precision) and not point.precise for point in result.points]
    lines[1:] = [
        f"{line} *" if marked else line for line, marked in zip(lines[1:], short, strict=True)
    ]
    if any(short):
        lines += ["", f"* Reached --frames before a precision of {result.precision:g}."]
    return "\n".join([title(result), "", *lines])


def title(result: SweepResult) -> str:
    return f"{one_line(result.flowgraph)}, {result.level} level, seed {result.seed}"


def one_line(value: Any) -> str:
    """A user's value, with control characters spelt out, newlines among them."""
    return printable(value_text(value).replace("\n", r"\n"))


def _row(point: PointResult) -> list[str]:
    def rate(value: float) -> str:
        return f"{value:.2e}" if value else "0"

    return [
        *map(one_line, point.settings.values()),
        rate(point.ber),
        f"{rate(point.ber_low)} to {rate(point.ber_high)}",
        rate(point.fer),
        "-" if point.update_rate is None else f"{point.update_rate:.4f}",
        str(point.frames),
    ]
