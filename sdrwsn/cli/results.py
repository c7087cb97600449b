"""Showing what a receiver is doing, and what it did."""

import json
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sdrwsn._errors import InputError, RunError
from sdrwsn.cli.common import print_json, printing_to_stderr, tell
from sdrwsn.messages.addresses import STANDARD_STREAM

if TYPE_CHECKING:
    from sdrwsn.scoring.reception import Progress
    from sdrwsn.scoring.result import Result

Plot = Annotated[
    Path | None,
    typer.Option(metavar="PNG", help="Draw constellations, estimation error, bound and updates."),
]
Receive = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Write each source's payload into this folder.")
]
Repair = Annotated[
    float | None,
    typer.Option(
        metavar="FRACTION",
        help="Files go with this share of extra frames, such as 0.3. Status 1 unless whole.",
    ),
]
Metrics = Annotated[
    Path | None, typer.Option(metavar="FILE", help="Write metrics as JSON Lines, twice a second.")
]
Watch = Annotated[bool, typer.Option("--watch", help="Serve a live page on loopback.")]
WatchPort = Annotated[
    int, typer.Option(metavar="PORT", min=0, max=65535, help="The page's port; 0 picks a free one.")
]


@contextmanager
def watching(wanted: bool, port: int) -> Iterator[Callable[[dict[str, Any]], None] | None]:
    """Serve the page, if wanted. At a terminal it stays up afterwards, for a last look."""
    if not wanted:
        yield None
        return
    from sdrwsn.report.live import LivePage

    with LivePage(port) as page:
        tell(f"watch at {page.url}")
        yield page.publish
        if sys.stdin and sys.stdin.isatty() and sys.stderr.isatty():
            tell("the page stays up until Ctrl-C")
            with suppress(KeyboardInterrupt):
                threading.Event().wait()


def check_plot(path: Path | None, force: bool, inputs: Iterable[str] = ()) -> None:
    """Before the run, so that a bad name costs no time."""
    if path:
        from sdrwsn.report.plots import check_plot_path

        check_plot_path(path)
        if any(name and Path(name).resolve() == path.resolve() for name in inputs):
            raise InputError(f"{path} is being sent; give the plot another name")
        if path.exists() and not force:
            raise InputError(f"{path} exists; pass --force to replace it")


@contextmanager
def showing_if_interrupted(
    plot_path: Path | None, as_json: bool, messages_to: str | None = None
) -> Iterator[None]:
    from sdrwsn.messages.outputs import OutputClosed
    from sdrwsn.scoring.result import Interrupted, OutputLost

    try:
        yield
    except Interrupted as interruption:
        for failure in interruption.result.write_failures:
            tell(failure)
        show(interruption.result, plot_path, as_json, messages_to)
        raise
    except OutputLost as loss:
        as_json &= not isinstance(loss.__cause__, OutputClosed)  # The summary can still be read.
        with suppress(OSError, InputError, RunError):  # These may go to the same disk.
            show(loss.result, plot_path, as_json, messages_to)
        raise


def show(
    result: "Result", plot_path: Path | None, as_json: bool, messages_to: str | None = None
) -> None:
    try:
        _print(result, as_json, has_lines=messages_to == STANDARD_STREAM)
    finally:  # Whoever reads standard output may have left.
        if result.diagnosis:
            count = f"only {result.frames_ok} frame(s)" if result.frames_ok else "nothing"
            tell(f"{count} decoded: {result.diagnosis.message}")
        if plot_path:
            from sdrwsn.report.plots import plot

            plot(result, plot_path)


def _print(result: "Result", as_json: bool, *, has_lines: bool) -> None:
    """Where standard output has messages, it stays JSON lines."""
    if as_json and has_lines:
        print(json.dumps(result.to_dict()))
    elif as_json:
        print_json(result.to_dict())
    else:
        from rich.console import Console

        from sdrwsn.report.summary import summary

        Console(stderr=has_lines).print(summary(result))


def require_whole_files(result: "Result", repair_asked: bool = False) -> None:
    """Exit with status 1 unless every file that was sent with repair is whole."""
    files = {s.name: s.file for s in result.sources if s.file and s.file.coded}
    problems = [
        f"{name}'s file is damaged: {f.problem}" for name, f in files.items() if not f.whole
    ]
    if repair_asked and not files:
        problems.append("no source sent a file with repair")
    for problem in problems:
        tell(problem)
    if problems:
        raise typer.Exit(1)


@contextmanager
def progress_bar(*, hidden: bool = False) -> Iterator[Callable[["Progress"], None]]:
    from rich import progress
    from rich.console import Console

    from sdrwsn._jit import announcing_compilation

    console = Console(stderr=True)
    columns = progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeRemainingColumn()
    with (
        printing_to_stderr(),
        progress.Progress(
            *columns,
            "{task.description}",
            console=console,
            transient=True,
            refresh_per_second=4,
            disable=hidden or not console.is_terminal,
        ) as bar,
        announcing_compilation(tell),
    ):
        task = bar.add_task("starting", total=1.0)
        yield lambda now: bar.update(
            task, completed=now.fraction, description=f"{now.frames_ok} frames delivered"
        )
