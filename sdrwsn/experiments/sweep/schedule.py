"""Which batches a sweep needs.

A point's result is made of its first n batches, and n follows from those batches alone. So neither
the number of workers, nor the order in which they answer, nor an interruption can change it.
"""

import math
from typing import NamedTuple

from sdrwsn.experiments.sweep.batch import BatchId, Counts, Orders, batch_seed
from sdrwsn.experiments.sweep.plan import Plan
from sdrwsn.experiments.sweep.result import PointResult, summarise

# Looking seldom, and not early, keeps a lucky run of batches from ending a point.
_FIRST_LOOK_BATCHES = 20
_LOOK_GROWTH = 0.2
# Workers with nothing certain to do may run this many times as far as the next look.
_RUN_AHEAD = 2


class SweepProgress(NamedTuple):
    fraction: float
    """Of the work, if no unfinished point stops before the frame limit."""
    frames: int
    """Counted so far over all points, those of an earlier attempt included."""
    points_done: int
    points: int


class _Comparison:
    """Points that differ in `receiver` keys alone. They stop together, to share every frame."""

    def __init__(self, first_look: int) -> None:
        self.points: list[int] = []
        self.look = first_look
        """How many batches each point must have at the next look."""
        self.whole = 0
        """How many batches, from the first on, every point has."""
        self.handed_out = 0


class Schedule:
    def __init__(self, plan: Plan, max_frames: int, precision: float) -> None:
        self._plan, self._max_frames, self._precision = plan, max_frames, precision
        self._max_batches = -(-max_frames // plan.batch_frames)
        self._counts: dict[BatchId, Counts] = {}
        self._frames = 0
        self._results: dict[int, PointResult] = {}
        first_look = min(_FIRST_LOOK_BATCHES, self._max_batches) if precision else self._max_batches
        comparisons: dict[str, _Comparison] = {}
        self._comparison_of = []
        for index, point in enumerate(plan.points):
            comparison = comparisons.setdefault(point.air, _Comparison(first_look))
            comparison.points.append(index)
            self._comparison_of.append(comparison)
        self._unfinished = list(comparisons.values())

    @property
    def finished(self) -> bool:
        return not self._unfinished

    @property
    def results(self) -> list[PointResult]:
        return [self._results[index] for index in range(len(self._plan.points))]

    @property
    def progress(self) -> SweepProgress:
        done, total = len(self._results), len(self._plan.points)
        partly = sum(c.whole * len(c.points) for c in self._unfinished) / self._max_batches
        return SweepProgress((done + partly) / total, self._frames, done, total)

    def take(self) -> BatchId | None:
        """A batch that nobody has been given yet, if one is worth doing now."""
        for reach in (1, _RUN_AHEAD):
            for comparison in self._unfinished:
                points = comparison.points
                limit = min(reach * comparison.look, self._max_batches) * len(points)
                while comparison.handed_out < limit:
                    number, member = divmod(comparison.handed_out, len(points))
                    comparison.handed_out += 1
                    if (batch := BatchId(points[member], number)) not in self._counts:
                        return batch
        return None

    def orders(self, batch: BatchId) -> Orders:
        plan = self._plan
        return Orders(
            plan.points[batch.point].flowgraph,
            plan.level,
            self._frames_in(batch.number),
            batch_seed(plan.seed, batch.number),
        )

    def add(self, batch: BatchId, counts: Counts) -> None:
        # Another frame limit leaves batches beyond this one, or a last batch of another length.
        if batch in self._counts or counts.frames != self._frames_in(batch.number):
            return
        self._counts[batch] = counts
        self._frames += counts.frames
        if batch.point not in self._results:
            self._advance(self._comparison_of[batch.point])

    def _frames_in(self, number: int) -> int:
        return min(self._plan.batch_frames, self._max_frames - number * self._plan.batch_frames)

    def _advance(self, comparison: _Comparison) -> None:
        while all((point, comparison.whole) in self._counts for point in comparison.points):
            comparison.whole += 1
            if comparison.whole < comparison.look:
                continue
            results = {point: self._summary(point, comparison.look) for point in comparison.points}
            if comparison.look == self._max_batches or all(r.precise for r in results.values()):
                self._results |= results
                self._unfinished.remove(comparison)
                return
            more = math.ceil(_LOOK_GROWTH * comparison.look)
            comparison.look = min(comparison.look + more, self._max_batches)

    def _summary(self, point: int, num_batches: int) -> PointResult:
        batches = [self._counts[BatchId(point, number)] for number in range(num_batches)]
        return summarise(self._plan.points[point], batches, self._precision)
