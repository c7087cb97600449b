"""The command that measures figures of merit over a grid of flowgraph keys."""

import os
import shlex
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sdrwsn._errors import RunError
from sdrwsn.cli.common import (
    Force,
    Json,
    Settings,
    print_json,
    printing_to_stderr,
    reporting_errors,
    tell,
)

if TYPE_CHECKING:
    from sdrwsn.experiments.sweep.schedule import SweepProgress

_LOG_SECONDS = 10.0


def sweep(
    flowgraph: Annotated[
        str, typer.Argument(metavar="FLOWGRAPH", help="A TOML file, or a bundled name.")
    ],
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="table.key=VALUES",
            help="A list such as rls,beacon, or a range START:STOP:STEP; repeatable.",
        ),
    ] = None,
    scheme: Annotated[
        list[str] | None,
        typer.Option(
            metavar="'NAME: table.key=VALUE, ...'",
            help="A named set of keys, for which the whole grid is run; repeatable.",
        ),
    ] = None,
    settings: Settings = None,
    level: Annotated[
        str, typer.Option(metavar="waveform|symbol", help="Whole runs, or the fast path.")
    ] = "waveform",
    frames: Annotated[
        int, typer.Option(metavar="N", help="The most frames per source at each point.")
    ] = 10_000,
    precision: Annotated[
        float,
        typer.Option(metavar="FRACTION", help="Stop when the BER is known this well; 0 for never."),
    ] = 0.1,
    batch_frames: Annotated[
        int, typer.Option(metavar="N", help="Frames in each independent run.")
    ] = 50,
    seed: Annotated[int, typer.Option(metavar="N", help="Seeds every batch.")] = 0,
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Write CSV, JSON and a plot here, and resume from here."),
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Local processes: by default one for each core.")
    ] = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Work on this Dask cluster instead.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Measure figures of merit over a grid of flowgraph keys, with confidence intervals."""
    with reporting_errors():
        from sdrwsn.config.loading import parse_settings
        from sdrwsn.experiments.sweep.grid import parse_grid
        from sdrwsn.experiments.sweep.plan import load_first_point
        from sdrwsn.experiments.sweep.schemes import parse_schemes

        grid, schemes = parse_grid(vary or []), parse_schemes(scheme or [])
        loaded = load_first_point(flowgraph, parse_settings(settings or []), grid)

        from sdrwsn.experiments.sweep import driver

        with _telling_how_to_resume(out), printing_to_stderr(), _showing_progress() as progress:
            result = driver.sweep(
                loaded,
                grid,
                schemes=schemes,
                level=level,
                frames=frames,
                precision=precision,
                batch_frames=batch_frames,
                seed=seed,
                out=out,
                overwrite=force,
                workers=workers,
                scheduler=scheduler,
                progress=progress,
            )
        if out:
            from sdrwsn.experiments.sweep.outputs import (
                COMMAND_NAME,
                OUTPUT_NAMES,
                PLOT_NAME,
                replace_file,
            )
            from sdrwsn.report.sweep_files import command_line
            from sdrwsn.report.sweep_plot import plot_sweep

            plot_sweep(result, out / PLOT_NAME)
            options = {"vary": vary, "scheme": scheme, "set": settings, "level": level}
            counts = {"frames": frames, "precision": precision, "batch-frames": batch_frames}
            command = command_line(
                "sweep", flowgraph, options | counts | {"seed": seed, "out": out}
            )
            # Its paths may be relative, and parentheses keep the user's shell where it is.
            line = f"(cd {shlex.quote(str(Path.cwd()))} && {command})\n"
            replace_file(out / COMMAND_NAME, os.fsencode(line))
            tell(f"wrote {', '.join(OUTPUT_NAMES)} in {out}")
        if as_json:
            print_json(result.to_dict())
        else:
            from sdrwsn.report.sweep_summary import sweep_summary

            print(sweep_summary(result))


@contextmanager
def _telling_how_to_resume(out: Path | None) -> Iterator[None]:
    try:
        yield
    except (KeyboardInterrupt, RunError):
        if out:
            tell(
                f"finished batches are kept in {out}; to resume, repeat the command without --force"
            )
        raise


@contextmanager
def _showing_progress() -> Iterator[Callable[["SweepProgress"], None]]:
    """A bar on a terminal; in a log, a line now and then."""
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TimeElapsedColumn

    console, next_line_time = Console(stderr=True), 0.0
    columns = BarColumn(), TimeElapsedColumn(), "{task.description}"
    with Progress(
        *columns, console=console, transient=True, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task("checking the grid", total=1.0)

        def show(now: "SweepProgress") -> None:
            nonlocal next_line_time
            text = f"{now.points_done} of {now.points} points done, {now.frames:,} frames counted"
            bar.update(task, completed=now.fraction, description=text)
            due = time.monotonic() >= next_line_time or now.points_done == now.points
            if due and not console.is_terminal:
                tell(text)
                next_line_time = time.monotonic() + _LOG_SECONDS

        yield show
