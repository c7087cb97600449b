"""The command that checks radios."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Annotated

import typer

from sdrwsn._errors import InputError
from sdrwsn._text import printable
from sdrwsn.cli.common import Json, Settings, print_json, reporting_errors

if TYPE_CHECKING:
    from sdrwsn.config.flowgraph import Derived
    from sdrwsn.testbed.doctor import Finding


def doctor(
    flowgraph: Annotated[
        str | None, typer.Argument(metavar="[FLOWGRAPH]", help="Check the devices that it names.")
    ] = None,
    device: Annotated[
        str | None,
        typer.Option(metavar="STRING", help="Check this device, such as driver=uhd, by itself."),
    ] = None,
    nodes: Annotated[
        list[str] | None, typer.Option("--node", metavar="NAME", help="Only this node; repeatable.")
    ] = None,
    loopback: Annotated[
        bool,
        typer.Option("--loopback", help="TRANSMIT into a cable; measure level, offset and delay."),
    ] = False,
    keep_up: Annotated[
        bool,
        typer.Option("--keep-up", help="Open no device; say whether this host is fast enough."),
    ] = False,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Check the SoapySDR binding, and whether devices can do what a flowgraph asks."""
    with reporting_errors():
        from sdrwsn.testbed.doctor import examine

        if device:
            nodes = nodes or ["source-1" if loopback else "destination"]
        derived = load_with_device(flowgraph, settings, device, nodes or [])
        if keep_up and (loopback or not flowgraph):
            raise InputError("--keep-up needs a FLOWGRAPH, and does not go with --loopback")
        if keep_up:
            from sdrwsn._cores import usable_cores
            from sdrwsn.testbed.keeping_up import examine_speed

            checks = examine_speed(derived, nodes or [], usable_cores())
        else:
            checks = examine(derived, nodes or [], loopback)
        findings = show_findings(checks, as_json)
    ok = all(finding.ok for finding in findings)
    if as_json:
        print_json({"ok": ok, "findings": findings})
    raise typer.Exit(not ok)


def load_with_device(
    flowgraph: str | None, settings: list[str] | None, device: str | None, nodes: list[str]
) -> "Derived":
    """The flowgraph, with `device`, if any, given to `nodes`."""
    from sdrwsn.config.flowgraph import Derived
    from sdrwsn.config.loading import load_flowgraph, parse_settings

    overrides = parse_settings(settings or [])
    if device:
        overrides |= {f"nodes.{name}.device": device for name in nodes}
    # Alone, a device is tried in the mode that asks least of it.
    return Derived(load_flowgraph(flowgraph or {"network": {"sync": "burst"}}, overrides))


def show_findings(findings: Iterable["Finding"], as_json: bool) -> list["Finding"]:
    """Prints each as it comes, unless they are wanted as JSON."""
    shown = []
    for finding in findings:
        shown.append(finding)
        if not as_json:
            subject = f"{finding.node} {finding.check}".strip()
            print(printable(f"{'ok' if finding.ok else 'FAIL':<6}{subject}: {finding.detail}"))
    return shown
