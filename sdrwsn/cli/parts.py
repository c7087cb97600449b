"""The commands that run one part of a network."""

import math
import time
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sdrwsn._checks import check_count, check_number
from sdrwsn._errors import InputError
from sdrwsn._units import TIME
from sdrwsn.cli.common import (
    Force,
    Json,
    Settings,
    log_events,
    print_json,
    printing_to_stderr,
    quantity,
    reporting_errors,
    tell,
)
from sdrwsn.cli.messages import MessagesFrom, MessagesTo, choose_output, for_node, opened_output
from sdrwsn.cli.network import FlowgraphArgument, Seed
from sdrwsn.cli.results import (
    Metrics,
    Receive,
    Watch,
    WatchPort,
    require_whole_files,
    show,
    showing_if_interrupted,
    watching,
)

if TYPE_CHECKING:
    from sdrwsn.config.flowgraph import Derived, Flowgraph
    from sdrwsn.network.job import Job

_EMULATOR, _DETECTOR = "tcp://127.0.0.1:7600", "tcp://127.0.0.1:7601"
_DAY_SECONDS = 86_400

Frames = Annotated[
    int | None,
    typer.Option(
        metavar="N", help="Frames per source: by default all of payload.files, or no end."
    ),
]
Detector = Annotated[
    str,
    typer.Option(
        metavar="ADDRESS", help="Where the detector listens; heartbeats use the next port."
    ),
]
KeyFolder = Annotated[
    Path | None,
    typer.Option("--keys", metavar="DIR", help="From sdrwsn keys; needed beyond loopback."),
]
State = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Keep here what a restart should carry on from.")
]


def node(
    flowgraph: FlowgraphArgument,
    name: Annotated[
        str,
        typer.Argument(
            metavar="NAME",
            help="source-1, relay-1-2 or destination; or destination-1 and so on, and detector.",
        ),
    ],
    emulator: Annotated[
        str, typer.Option(metavar="ADDRESS", help="Where the emulator listens.")
    ] = _EMULATOR,
    detector: Detector = _DETECTOR,
    keys: KeyFolder = None,
    frames: Frames = None,
    seed: Seed = 0,
    settings: Settings = None,
    epoch: Annotated[
        int | None,
        typer.Option(metavar="SECONDS", help="Unix time of sample 0; by default midnight UTC."),
    ] = None,
    state: State = None,
    record: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Record what this node receives.")
    ] = None,
    record_seconds: Annotated[
        float | None,
        typer.Option(
            metavar="S",
            parser=quantity(TIME),
            help="Stop recording after this long, such as 500ms.",
        ),
    ] = None,
    record_socket: Annotated[
        Path | None,
        typer.Option(metavar="PATH", hidden=True, help="Where deploy record asks for captures."),
    ] = None,
    receive: Receive = None,
    messages_from: MessagesFrom = None,
    messages_to: MessagesTo = None,
    metrics: Metrics = None,
    metrics_mb: Annotated[
        float, typer.Option(metavar="MB", help="Keep only the latest metrics, up to this much.")
    ] = 400,
    watch: Watch = False,
    watch_port: WatchPort = 0,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Run one node of a network. Nodes may be started, and restarted, in any order."""
    with reporting_errors():
        import msgspec

        from sdrwsn.network import standalone
        from sdrwsn.network.parts import run_part
        from sdrwsn.nodes.devices import check_may_transmit

        loaded = for_node(_load(flowgraph, settings), name, messages_from or (), messages_to)
        detects = name in ("destination", "detector")
        if detects:
            loaded, messages_to = choose_output(loaded, messages_to, state)
        derived, job = _prepare(loaded, emulator, detector, keys, frames, seed, epoch)
        standalone.check_node_name(derived, name)
        check_may_transmit(derived, name)
        metrics_bytes = 1e6 * check_number("--metrics-mb", metrics_mb, 0, above=True)
        if not detects and (receive or metrics or watch):
            raise InputError("--receive, --metrics and --watch are for destination or detector")
        if not detects and messages_to:
            raise InputError("--messages-to is for destination or detector")
        if detects and standalone.has_finished(state, "detector"):
            return
        if record:
            plan = standalone.start_recording(derived, name, record, record_seconds, state, force)
            job = msgspec.structs.replace(job, recording=plan)
        if not detects:
            _run_quiet_part(derived, name, lambda: run_part(derived, job, name), as_json)
            return
        with (
            watching(watch, watch_port) as watcher,
            showing_if_interrupted(None, as_json, messages_to),
        ):
            output = opened_output(messages_to, force, others=[metrics], append=bool(state))
            with output as on_message, printing_to_stderr():
                result = standalone.serve_receiver(
                    derived,
                    job,
                    name,
                    state=state,
                    metrics=metrics,
                    metrics_bytes=metrics_bytes,
                    receive=receive,
                    overwrite=force,
                    watchers=[watcher] if watcher else [],
                    record_socket=record_socket,
                    on_message=on_message,
                )
            show(result, None, as_json, messages_to)
    require_whole_files(result)


def emulator(
    flowgraph: FlowgraphArgument,
    listen: Annotated[str, typer.Option(metavar="ADDRESS", help="Where to listen.")] = _EMULATOR,
    detector: Detector = _DETECTOR,
    keys: KeyFolder = None,
    frames: Frames = None,
    seed: Seed = 0,
    settings: Settings = None,
    wait: Annotated[
        float | None,
        typer.Option(
            metavar="S",
            parser=quantity(TIME),
            help="Start without any nodes still absent after this long.",
        ),
    ] = None,
    fast: Annotated[bool, typer.Option("--fast", help="Do not hold to the sample rate.")] = False,
    state: State = None,
    as_json: Json = False,
) -> None:
    """Run the channel emulator, for nodes and SoapySDR programs to join."""
    with reporting_errors():
        import msgspec

        from sdrwsn.network.standalone import serve_emulator

        derived, job = _prepare(
            _load(flowgraph, settings), listen, detector, keys, frames, seed, None
        )
        job = msgspec.structs.replace(
            job, paced=not fast, addresses=job.addresses | {"emulator": listen}
        )
        wait_s = math.inf if wait is None else check_number("--wait", wait, 0)
        _run_quiet_part(
            derived, "emulator", lambda: serve_emulator(derived, job, state, wait_s), as_json
        )


def keys(
    flowgraph: FlowgraphArgument,
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Where to put them.")],
    settings: Settings = None,
) -> None:
    """Make a CURVE key pair for every part of a network. Existing keys are kept."""
    with reporting_errors():
        from sdrwsn.config.flowgraph import Derived
        from sdrwsn.network.standalone import part_names
        from sdrwsn.stream.keys import Keys

        Keys(folder).create(part_names(Derived(_load(flowgraph, settings))))
        tell(f"give every host {folder}/*.public, and the .secret of each part that it runs")


def _load(flowgraph: str, settings: list[str] | None) -> "Flowgraph":
    from sdrwsn.config.loading import load_flowgraph, parse_settings

    return load_flowgraph(flowgraph, parse_settings(settings or []))


def _prepare(
    flowgraph: "Flowgraph",
    emulator: str,
    detector: str,
    keys: Path | None,
    frames: int | None,
    seed: int,
    epoch: int | None,
) -> tuple["Derived", "Job"]:
    from sdrwsn.capture.format import run_facts
    from sdrwsn.config.flowgraph import Derived
    from sdrwsn.network.job import Job
    from sdrwsn.network.standalone import hub_addresses
    from sdrwsn.nodes.payload import MAX_FRAMES

    log_events()
    derived = Derived(flowgraph)
    if derived.uses_emulator and not derived.waits_for_host:
        raise InputError("clock=wall needs sdrwsn run, which gives all radios one start")
    midnight = int(time.time()) // _DAY_SECONDS * _DAY_SECONDS
    job = Job(
        run=run_facts(derived, seed, frames, MAX_FRAMES),
        epoch_s=midnight if epoch is None else check_count("--epoch", epoch, 1, 2**33),
        addresses=hub_addresses(derived, emulator, detector),
        keys=str(keys.absolute()) if keys else None,
        supervised=False,
    )
    for hub in job.addresses:  # Refuses a bad address before any file is touched.
        job.endpoint(derived, hub)
    return derived, job


def _run_quiet_part(
    derived: "Derived", name: str, task: Callable[[], dict[str, Any]], as_json: bool
) -> None:
    from threadpoolctl import threadpool_limits

    from sdrwsn.network.job import grace_seconds
    from sdrwsn.stream.tasks import run_tasks

    tell(f"{name} has started")
    with threadpool_limits(1), printing_to_stderr():
        figures = run_tasks({name: task}, grace_seconds(derived))[name]
    if as_json:
        print_json(figures)
    # No error, since a supervisor would then start the part again.
    for failure in figures.get("write_failures", ()):
        tell(failure)
    tell(f"{name} has finished")
