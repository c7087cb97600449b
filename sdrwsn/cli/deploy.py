"""The commands that run a network on a testbed."""

import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from sdrwsn._errors import InputError, RunError
from sdrwsn._text import printable
from sdrwsn._units import TIME
from sdrwsn.cli.common import Force, Json, print_json, quantity, reporting_errors, tell
from sdrwsn.cli.results import Watch, WatchPort, watching

if TYPE_CHECKING:
    from sdrwsn.testbed.deployment import Deployment
    from sdrwsn.testbed.sites import Sites

app = typer.Typer(
    help="Run a network on many hosts, over SSH.", no_args_is_help=True, rich_markup_mode=None
)

InventoryPath = Annotated[
    Path,
    typer.Argument(metavar="INVENTORY", help="A TOML file that maps nodes to hosts and radios."),
]
DryRun = Annotated[bool, typer.Option("--dry-run", help="Say what would be done, and do nothing.")]
_EVENTS_SHOWN = 5


@app.command()
def up(
    inventory: InventoryPath,
    dry_run: DryRun = False,
    watch: Watch = False,
    watch_port: WatchPort = 0,
) -> None:
    """Install this version on the hosts, and start whatever is not running."""
    with reporting_errors():
        deployment = _open(inventory)
        if dry_run:
            print(printable("\n".join(deployment.describe())))
            return
        deployment.up()
        _report(deployment, deployment.wait_until_up(), False, watch, watch_port)


@app.command()
def status(
    inventory: InventoryPath, watch: Watch = False, watch_port: WatchPort = 0, as_json: Json = False
) -> None:
    """Show each part's state and the frames delivered. Exits with status 1 unless all is well."""
    with reporting_errors():
        deployment = _open(inventory)
        _report(deployment, deployment.status(), as_json, watch, watch_port)


@app.command()
def logs(
    inventory: InventoryPath,
    node: Annotated[
        str | None, typer.Argument(metavar="[NODE]", help="Only this node or group.")
    ] = None,
    lines: Annotated[int, typer.Option(metavar="N", min=1, help="How many from each.")] = 20,
) -> None:
    """Show the end of each part's log."""
    with reporting_errors():
        from sdrwsn._text import suggestion
        from sdrwsn.config.topology import selects

        found, errors = _sites(inventory).logs(lines)
        wanted = [part for part in found if node is None or selects(node, part)]
        if node and found and not wanted and not errors:
            raise InputError(f"{inventory} runs no node {node!r}; {suggestion(node, found)}")
        for part in wanted:
            for line in found[part]:
                print(printable(f"{part} | {line.removeprefix('sdrwsn: ')}"))
        if errors:
            raise RunError("\n".join(errors))


@app.command()
def record(
    inventory: InventoryPath,
    seconds: Annotated[
        float,
        typer.Argument(
            metavar="SECONDS", parser=quantity(TIME), help="How much to record, such as 2 or 500ms."
        ),
    ],
    out: Annotated[
        Path | None,
        typer.Option(metavar="DIR", help="Where to put it; by default capture-TIME, here."),
    ] = None,
) -> None:
    """Take a capture from the running network, and bring it back."""
    with reporting_errors():
        out = out or Path(time.strftime("capture-%Y%m%dT%H%M%SZ", time.gmtime()))
        _open(inventory).record(seconds, out)
        print(printable(str(out)))


@app.command()
def fetch(
    inventory: InventoryPath,
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to put them.")] = Path("fetched"),
    force: Force = False,
) -> None:
    """Bring back captures, metrics, received files and logs."""
    with reporting_errors():
        _sites(inventory).fetch(out, force)
        for path in sorted(
            [*out.glob("*/metrics.jsonl*"), *out.glob("*/captures/*"), *out.glob("*/received")]
        ):
            print(printable(str(path)))


@app.command()
def down(inventory: InventoryPath, dry_run: DryRun = False) -> None:
    """Stop every part. Results stay on the hosts, for fetch."""
    with reporting_errors():
        sites = _sites(inventory)
        if not dry_run:
            sites.down()
            return
        for site in (*sites.by_host.values(), *sites.strays()):
            print(
                printable(
                    f"{site.host}: would stop every part in {site.root}/deployments/{site.folder}"
                )
            )


def _sites(path: Path) -> "Sites":
    from sdrwsn.testbed.inventory import read_inventory_keys
    from sdrwsn.testbed.sites import Sites

    return Sites(path, read_inventory_keys(path), tell)


def _open(path: Path) -> "Deployment":
    from sdrwsn.testbed.deployment import Deployment
    from sdrwsn.testbed.inventory import load_inventory

    return Deployment(load_inventory(path), tell)


def _report(
    deployment: "Deployment", status: dict[str, Any], as_json: bool, watch: bool, port: int
) -> None:
    if as_json:
        print_json(status)
    else:
        print(printable("\n".join(_status_lines(status))))
    with watching(watch, port) as publish:
        if publish:
            tell("Ctrl-C ends the page; the network runs on until deploy down")
            with suppress(KeyboardInterrupt):
                for snapshot in deployment.follow():
                    publish(snapshot)
            raise typer.Exit
    raise typer.Exit(not status["ok"])


def _status_lines(status: dict[str, Any]) -> Iterator[str]:
    from sdrwsn.report.summary import file_verdict
    from sdrwsn.scoring.result import FileResult

    width = max(len(part["host"]) for part in status["parts"])
    for part in status["parts"]:
        name, host, process = part["name"], part["host"], part["process"]
        yield f"{name:<16}{host:<{width + 2}}{process:<13}{part['health'] or '-'}"
        if part["process"] == "restarting":
            yield from (f"    {line}" for line in part["last_words"])
    for source in status["sources"]:
        yield "{name}: {frames_ok} frames delivered, {frames_lost} lost".format_map(source)
        if "file" in source:
            yield f"    its file is {file_verdict(FileResult(**source['file']))}"
        if figures := source.get("messages"):
            yield "    {delivered} messages delivered, {lost} lost".format_map(figures)
    if status["age_s"] is None:
        yield "there are no figures from the receiver"
    else:
        yield f"these figures are {status['age_s']:.1f} s old{', and stale' * status['stale']}"
    for problem in status["problems"]:
        since = problem["since"] and time.strftime(" since %F %T", time.localtime(problem["since"]))
        yield f"problem{since or ''}: {problem['text']}"
    notable = [event for event in status["events"] if not event["text"].endswith(" is up")]
    for event in notable[-_EVENTS_SHOWN:]:
        yield f"{time.strftime('%T', time.localtime(event['time']))} {event['text']}"
    yield from status["errors"]
