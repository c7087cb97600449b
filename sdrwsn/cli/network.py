"""The commands that run a network's receiver."""

from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sdrwsn._imports import importing
from sdrwsn.cli.common import Force, Json, Settings, reporting_errors, tell
from sdrwsn.cli.files import (
    ChannelOrder,
    Channels,
    Format,
    Frequency,
    Offset,
    Rate,
    Recording,
    SwapIq,
)
from sdrwsn.cli.messages import MessagesFrom, MessagesTo, choose_output, opened_output, with_inputs
from sdrwsn.cli.pipes import ending_on_interrupt, path_or_pipe
from sdrwsn.cli.results import (
    Metrics,
    Plot,
    Receive,
    Repair,
    Watch,
    WatchPort,
    check_plot,
    progress_bar,
    require_whole_files,
    show,
    showing_if_interrupted,
    watching,
)

if TYPE_CHECKING:
    from sdrwsn.config.flowgraph import Flowgraph
    from sdrwsn.network.placement import Placement

FlowgraphArgument = Annotated[
    str,
    typer.Argument(
        metavar="FLOWGRAPH", help="A TOML file, or a bundled name such as three-hop or direct."
    ),
]
Seed = Annotated[int, typer.Option(metavar="N", help="Seeds channel, noise and pattern.")]
Realtime = Annotated[bool, typer.Option("--realtime", help="Go no faster than the sample rate.")]
PerFrame = Annotated[
    Path | None,
    typer.Option(metavar="NPY", help="Write each frame's errors, SINR, updates and channel."),
]


def run(
    flowgraph: FlowgraphArgument,
    frames: Annotated[
        int | None,
        typer.Option(metavar="N", help="Frames per source: by default 1000, or all of --send."),
    ] = None,
    seed: Seed = 0,
    settings: Settings = None,
    send: Annotated[
        list[Path] | None,
        typer.Option(metavar="FILE", help="Send a file, not the test pattern; one per source."),
    ] = None,
    receive: Receive = None,
    repair: Repair = None,
    messages_from: MessagesFrom = None,
    messages_to: MessagesTo = None,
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
        bool, typer.Option("--processes", help="Give each node a process of its own.")
    ] = False,
    realtime: Realtime = False,
    metrics: Metrics = None,
    watch: Watch = False,
    watch_port: WatchPort = 0,
    plot: Plot = None,
    per_frame: PerFrame = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Run a whole network on this host: on the emulator, or on its radios."""
    with reporting_errors(), ExitStack() as stack:
        with importing():
            from sdrwsn.config.loading import load_flowgraph, parse_settings

        overrides = parse_settings(settings or [])
        if send:
            overrides["payload.files"] = [str(path) for path in send]
        if repair is not None:
            overrides["payload.repair"] = repair
        loaded = with_inputs(load_flowgraph(flowgraph, overrides), messages_from or ())
        loaded, messages_to = choose_output(loaded, messages_to)
        check_plot(plot, force, loaded.payload.files)

        is_plain = not (processes or realtime or metrics or watch)
        placement = _head_start(stack, loaded, frames) if is_plain else None
        with importing():
            from sdrwsn.network.run import run as run_network
        if not (realtime or watch or record or per_frame):
            _start_before_compiled(stack, loaded)

        with watching(watch, watch_port) as watcher:
            with (
                showing_if_interrupted(plot, as_json, messages_to),
                opened_output(
                    messages_to, force, others=[*loaded.payload.files, metrics]
                ) as output,
                progress_bar(hidden=messages_to is not None) as progress,
            ):
                result = run_network(
                    loaded,
                    frames=frames,
                    seed=seed,
                    processes=processes,
                    record=record,
                    record_nodes=record_node or (),
                    record_format=record_format,
                    receive=receive,
                    overwrite=force,
                    realtime=realtime or watch,
                    metrics=metrics,
                    progress=progress,
                    watch=watcher,
                    per_frame=per_frame,
                    on_message=output,
                    _placement=placement,
                )
            show(result, plot, as_json, messages_to)
    require_whole_files(result)


def _head_start(stack: ExitStack, flowgraph: "Flowgraph", frames: int | None) -> "Placement":
    """Any processes that the emulator is to have load their code while this one does."""
    from sdrwsn.capture.format import run_facts
    from sdrwsn.config.flowgraph import Derived
    from sdrwsn.network.placement import placing

    derived = Derived(flowgraph)
    num_frames = run_facts(derived, 0, frames).frames
    return stack.enter_context(placing(derived, num_frames, has_head_start=True))


def _start_before_compiled(stack: ExitStack, flowgraph: "Flowgraph") -> None:
    """Where a slow receiver only slows the air. Radios and live messages need the kernels."""
    from sdrwsn._background import compiling_in_background
    from sdrwsn.config.flowgraph import Derived

    derived = Derived(flowgraph)
    if derived.waits_for_host and not derived.message_inputs:
        stack.enter_context(compiling_in_background())


def replay(
    capture: Annotated[
        Path,
        typer.Argument(
            metavar="CAPTURE",
            parser=path_or_pipe,
            help="A folder from run --record, any IQ file, or - for a pipe.",
        ),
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
    channel_order: ChannelOrder = "interleaved",
    swap_iq: SwapIq = False,
    offset: Offset = None,
    squelched: Annotated[
        bool, typer.Option("--squelched", help="The silence between bursts has been cut out.")
    ] = False,
    recording: Recording = None,
    receive: Receive = None,
    repair: Repair = None,
    messages_to: MessagesTo = None,
    realtime: Realtime = False,
    metrics: Metrics = None,
    watch: Watch = False,
    watch_port: WatchPort = 0,
    plot: Plot = None,
    per_frame: PerFrame = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Run the receiver on recorded IQ."""
    with reporting_errors():
        from sdrwsn.config.loading import parse_settings
        from sdrwsn.network.replay import open_capture, replay as replay_capture

        overrides = parse_settings(settings or [])
        check_plot(plot, force)
        file = open_capture(
            capture,
            datatype=datatype,
            sample_rate=rate,
            frequency=frequency,
            channels=channels,
            recording=recording,
            swap_iq=swap_iq,
            channel_order=channel_order,
        )
        with watching(watch, watch_port) as watcher:
            with (
                showing_if_interrupted(plot, as_json, messages_to),
                ending_on_interrupt(file),
                opened_output(messages_to, force, others=[capture, metrics]) as output,
                progress_bar(hidden=messages_to is not None) as progress,
            ):
                result = replay_capture(
                    file,
                    overrides,
                    flowgraph=flowgraph,
                    offset_hz=offset,
                    squelched=squelched,
                    check=check,
                    tolerance=tolerance,
                    repair=repair,
                    receive=receive,
                    overwrite=force,
                    realtime=realtime or watch,
                    metrics=metrics,
                    progress=progress,
                    watch=watcher,
                    per_frame=per_frame,
                    on_message=output,
                )
            show(result, plot, as_json, messages_to)
    for failure in result.check_failures or ():
        tell(f"check failed: {failure}")
    if result.check_failures:
        raise typer.Exit(1)
    if check:
        tell("check passed")
    require_whole_files(result, repair_asked=repair is not None or "payload.repair" in overrides)
