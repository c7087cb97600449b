"""The commands that run a network's receiver."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sdrwsn._errors import InputError
from sdrwsn.cli.common import Force, Json, print_json, reporting_errors, tell
from sdrwsn.cli.files import Channels, Format, Frequency, Rate, Recording

if TYPE_CHECKING:
    from sdrwsn.network.reception import Progress
    from sdrwsn.network.result import Result

Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="table.key=VALUE", help="Change a flowgraph key; repeatable."),
]
Plot = Annotated[
    Path | None,
    typer.Option(metavar="PNG", help="Draw constellations, estimation error, bound and updates."),
]
Receive = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Write each source's payload into this folder.")
]


def run(
    flowgraph: Annotated[
        str,
        typer.Argument(
            metavar="FLOWGRAPH", help="A TOML file, or a bundled name such as three-hop or direct."
        ),
    ],
    frames: Annotated[
        int | None,
        typer.Option(metavar="N", help="Frames per source: by default 1000, or all of --send."),
    ] = None,
    seed: Annotated[int, typer.Option(metavar="N", help="Seeds channel, noise and pattern.")] = 0,
    settings: Settings = None,
    send: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Send a file, not the test pattern; one per source."),
    ] = None,
    receive: Receive = None,
    record: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Record the destination's IQ for replay.")
    ] = None,
    record_node: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Also record a node, a group or 'all'; repeatable."),
    ] = None,
    record_format: Annotated[
        str, typer.Option(metavar="F", help="The recording's sample type: cf32, cs16 or cs8.")
    ] = "cf32",
    processes: Annotated[
        bool, typer.Option("--processes", help="Give each node a process, not a thread.")
    ] = False,
    realtime: Annotated[
        bool, typer.Option("--realtime", help="Go no faster than the sample rate.")
    ] = False,
    plot: Plot = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Run a network against the channel emulator."""
    with reporting_errors():
        from sdrwsn.config.loading import load_flowgraph, parse_settings

        overrides = parse_settings(settings or [])
        if send:
            overrides["payload.files"] = [str(path) for path in send]
        loaded = load_flowgraph(flowgraph, overrides)
        _check_plot(plot, force)

        from sdrwsn.network import running

        with _progress_bar() as progress:
            result = running.run(
                loaded,
                frames=frames,
                seed=seed,
                processes=processes,
                realtime=realtime,
                record=record,
                record_nodes=record_node or (),
                record_format=record_format,
                receive=receive,
                overwrite=force,
                progress=progress,
            )
        _show(result, plot, as_json)


def replay(
    capture: Annotated[
        Path, typer.Argument(metavar="CAPTURE", help="A folder from run --record, or any IQ file.")
    ],
    settings: Settings = None,
    check: Annotated[
        bool,
        typer.Option("--check", help="Exit with status 1 if damaged, or worse than when recorded."),
    ] = False,
    tolerance: Annotated[
        float, typer.Option(metavar="FRACTION", help="How much worse --check allows, such as 0.05.")
    ] = 0.0,
    flowgraph: Annotated[
        str | None,
        typer.Option("--flowgraph", metavar="FLOWGRAPH", help="The network in a bare IQ file."),
    ] = None,
    datatype: Format = None,
    rate: Rate = None,
    frequency: Frequency = None,
    channels: Channels = None,
    recording: Recording = None,
    receive: Receive = None,
    plot: Plot = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Run the receiver on recorded IQ."""
    with reporting_errors():
        from sdrwsn.config.loading import parse_settings
        from sdrwsn.network import replaying

        overrides = parse_settings(settings or [])
        _check_plot(plot, force)
        file = replaying.open_capture(
            capture,
            datatype=datatype,
            sample_rate=rate,
            frequency=frequency,
            channels=channels,
            recording=recording,
        )
        with _progress_bar() as progress:
            result = replaying.replay(
                file,
                overrides,
                flowgraph=flowgraph,
                check=check,
                tolerance=tolerance,
                receive=receive,
                overwrite=force,
                progress=progress,
            )
        _show(result, plot, as_json)
    for failure in result.check_failures or ():
        tell(f"check failed: {failure}")
    if result.check_failures:
        raise typer.Exit(1)
    if check:
        tell("check passed")


def _check_plot(path: Path | None, force: bool) -> None:
    """Before the run, so that a bad name costs no time."""
    if path:
        from sdrwsn.report.plots import check_plot_path

        check_plot_path(path)
        if path.exists() and not force:
            raise InputError(f"{path} exists; pass --force to replace it")


def _show(result: "Result", plot_path: Path | None, as_json: bool) -> None:
    if as_json:
        print_json(result.to_dict())
    else:
        from rich.console import Console

        from sdrwsn.report.summary import summary

        Console().print(summary(result))
    if plot_path:
        from sdrwsn.report.plots import plot

        plot(result, plot_path)


@contextmanager
def _progress_bar() -> Iterator[Callable[["Progress"], None]]:
    from rich import progress
    from rich.console import Console

    from sdrwsn._jit import announcing_compilation

    console = Console(stderr=True)
    columns = progress.BarColumn(), progress.TaskProgressColumn(), progress.TimeRemainingColumn()
    with (
        progress.Progress(
            *columns,
            "{task.description}",
            console=console,
            transient=True,
            refresh_per_second=4,
            disable=not console.is_terminal,
        ) as bar,
        announcing_compilation(lambda: tell("compiling the kernels; later runs skip this")),
    ):
        task = bar.add_task("starting", total=1.0)
        yield lambda now: bar.update(
            task, completed=now.fraction, description=f"{now.frames_ok} frames delivered"
        )
