"""A sweep as a table for the terminal. It is plain text, so that no figure is ever cut short."""

from typing import Any

from sdrwsn._text import printable_line
from sdrwsn.experiments.sweep.plan import value_text
from sdrwsn.experiments.sweep.result import PointResult, SweepResult
from sdrwsn.scoring.intervals import CONFIDENCE


def sweep_summary(result: SweepResult) -> str:
    headings = ["BER", f"{CONFIDENCE:.0%} interval", "FER", "Outage", "kbit/s", "Energy/bit"]
    headings += ["NMSE", "Updates", "Operations", "Frames"]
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
    return printable_line(value_text(value))


def _row(point: PointResult) -> list[str]:
    def shown(value: float | None, spec: str) -> str:
        return "-" if value is None else format(value, spec)

    def rate(value: float | None) -> str:
        return "0" if value == 0 else shown(value, ".2e")

    return [
        *map(one_line, point.settings.values()),
        rate(point.ber),
        f"{rate(point.ber_low)} to {rate(point.ber_high)}",
        rate(point.fer),
        rate(point.outage),
        shown(point.goodput_bps and point.goodput_bps / 1000, ".1f"),
        shown(point.energy_per_bit, ".3g"),
        rate(point.nmse),
        shown(point.update_rate, ".4f"),
        shown(point.operations_per_symbol, ".1f"),
        str(point.frames),
    ]
