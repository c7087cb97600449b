"""The counts that the live page charts: all of the last two minutes, and a sample of the run."""

import json
import os
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from sdrwsn._disk import last_lines, open_halves

Point = dict[str, float]

_POINTS = 240  # Two minutes of snapshots, and about one for each pixel of a chart.
_RECENT_BYTES = 2**20
_SUMMED = ("frames_ok", "frames_lost", "bits_checked", "bit_errors")


class Trend:
    """`whole` is thinned by half whenever it is full, so a week takes no more than a minute."""

    def __init__(self) -> None:
        self.recent: deque[Point] = deque(maxlen=_POINTS)
        self.whole: list[Point] = []
        self._step_s = 0.0

    def add(self, point: Point) -> None:
        if self.recent and point["time"] <= self.recent[-1]["time"]:
            return
        self.recent.append(point)
        if not self.whole or point["time"] >= self.whole[-1]["time"] + self._step_s:
            self.whole.append(point)
        if len(self.whole) > _POINTS:
            self._step_s = 2 * (point["time"] - self.whole[0]["time"]) / _POINTS
            by_step = {p["time"] // self._step_s: p for p in reversed(self.whole)}
            self.whole = [*reversed(by_step.values())]


def point_of(line: Mapping[str, Any]) -> Point:
    """From a snapshot, or a line of metrics."""
    point = {key: line[key] for key in ("time", "updates", "symbols")}
    return point | {key: sum(source[key] for source in line["sources"]) for key in _SUMMED}


def points_in(metrics: Path) -> list[Point]:
    """Enough for a `Trend`, from a file of any size."""
    lines: list[str | bytes] = [*last_lines(metrics, _RECENT_BYTES)[-_POINTS:]]
    for _, file in open_halves(metrics):
        size = file.seek(0, os.SEEK_END)
        for offset in range(0, size, size // _POINTS + 1):
            if file.seek(offset):
                file.readline()
            lines.append(file.readline())
    points = {}
    for line in lines:
        with suppress(ValueError):  # The end of the file, or a line that is cut.
            point = point_of(json.loads(line))
            points[point["time"]] = point
    return [points[time] for time in sorted(points)]
