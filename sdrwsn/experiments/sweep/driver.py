"""Running a sweep."""

import os
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from sdrwsn._checks import check_count, check_number
from sdrwsn._cores import MAX_WORKERS, usable_cores
from sdrwsn._errors import InputError
from sdrwsn._processes import Pool
from sdrwsn.config.loading import FlowgraphLike
from sdrwsn.experiments.sweep.cluster import Cluster
from sdrwsn.experiments.sweep.grid import check_grid
from sdrwsn.experiments.sweep.journal import Journal, open_journal
from sdrwsn.experiments.sweep.outputs import write_tables
from sdrwsn.experiments.sweep.plan import Plan, describe, make_plan
from sdrwsn.experiments.sweep.result import SweepResult
from sdrwsn.experiments.sweep.schedule import Schedule, SweepProgress
from sdrwsn.experiments.sweep.schemes import check_schemes
from sdrwsn.experiments.sweep.workers import ThisProcess, Workers, carry_out
from sdrwsn.nodes.payload import MAX_FRAMES

# An interruption loses the batches in progress, and one this long can take hours.
_MAX_BATCH_FRAMES = 10**6
# Every batch's counts are held in memory, at about 400 bytes each.
_MAX_BATCHES = 5 * 10**6


def sweep(
    flowgraph: FlowgraphLike,
    vary: Mapping[str, Iterable[Any]],
    *,
    schemes: Mapping[str, Mapping[str, Any]] | None = None,
    level: str = "waveform",
    frames: int = 10_000,
    precision: float = 0.1,
    batch_frames: int = 50,
    seed: int = 0,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[SweepProgress], object] | None = None,
) -> SweepResult:
    """Emulate `flowgraph` at every combination of the values in `vary`, as `sdrwsn sweep` does.

    `schemes` maps names to dotted keys and their values; the whole grid is run for each.
    `level` is "waveform" or the faster "symbol". A point stops once half the width of its BER's 95%
    interval is under `precision` times the BER, or else at `frames` frames per source. Frames come
    in independent runs of `batch_frames`. `out` is a folder for the tables, from which the same
    call resumes unless `overwrite` is set. The work goes to `workers` processes (by default one for
    each core) or to the Dask `scheduler` at that address; the numbers are the same either way.

    >>> result = sweep("direct", {"channel.snr_db": [0, 30]}, level="symbol", frames=5, workers=1)
    >>> [point.frames_ok for point in result.points]
    [0, 5]
    """
    frames = check_count("frames", frames, 1, MAX_FRAMES)
    precision = check_number("precision", precision, 0, 1)
    batch_frames = check_count("batch_frames", batch_frames, 1, _MAX_BATCH_FRAMES)
    seed = check_count("seed", seed, 0, 2**63 - 1)
    start_workers = _choose_workers(workers, scheduler)
    grid = check_grid(vary)
    plan = make_plan(flowgraph, grid, level, seed, batch_frames, check_schemes(schemes, grid))
    if (num_batches := len(plan.points) * -(-frames // batch_frames)) > _MAX_BATCHES:
        raise InputError(
            f"this sweep could need {num_batches:,} batches; the limit is {_MAX_BATCHES:,}. "
            "Raise --batch-frames or lower --frames"
        )

    schedule = Schedule(plan, frames, precision)
    with ExitStack() as stack:
        # First, so that a wrong address leaves the folder as it was.
        pool = stack.enter_context(closing(start_workers()))
        journal = None
        if out is not None:
            journal = stack.enter_context(open_journal(Path(out), plan, overwrite))
            for batch, counts in journal.stored():
                schedule.add(batch, counts)
            if not schedule.finished:
                journal.check_release()
        _work(plan, schedule, pool, journal, progress or (lambda _: None))
        result = SweepResult(
            plan.first.name, level, seed, batch_frames, precision, schedule.results
        )
        if out is not None:
            result._folder = Path(out).absolute()
            write_tables(result, Path(out))
    return result


def _choose_workers(workers: int | None, scheduler: str | None) -> Callable[[], Workers]:
    if scheduler is None:
        count = usable_cores() if workers is None else workers
        count = check_count("workers", count, 1, MAX_WORKERS)
        return lambda: ThisProcess() if count == 1 else Pool(carry_out, count)
    if workers is not None:
        raise InputError("--workers counts local processes, and --scheduler uses none; drop one")
    if not isinstance(scheduler, str) or not scheduler.strip():
        raise InputError(f"scheduler must be an address, as in tcp://HOST:8786, not {scheduler!r}")
    return lambda: Cluster(scheduler)


def _work(
    plan: Plan,
    schedule: Schedule,
    pool: Workers,
    journal: Journal | None,
    report: Callable[[SweepProgress], object],
) -> None:
    report(schedule.progress)
    while not schedule.finished:
        while pool.have_room() and (batch := schedule.take()):
            pool.submit(batch, schedule.orders(batch))
        for batch, answer in pool.collect():
            if isinstance(answer, Exception):
                where = describe(plan.points[batch.point].settings) or "its only point"
                message = f"the sweep failed in batch {batch.number} at {where}: {answer}"
                raise type(answer)(message) from answer.__cause__
            if journal:
                journal.add(batch, answer)
            schedule.add(batch, answer)
            report(schedule.progress)
