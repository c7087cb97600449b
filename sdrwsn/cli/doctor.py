"""The command that checks radios."""

from typing import Annotated

import typer

from sdrwsn._text import printable
from sdrwsn.cli.common import Json, Settings, print_json, reporting_errors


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
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Check the SoapySDR binding, and whether devices can do what a flowgraph asks."""
    with reporting_errors():
        from sdrwsn.config.flowgraph import Derived
        from sdrwsn.config.loading import load_flowgraph, parse_settings
        from sdrwsn.testbed.doctor import examine

        overrides = parse_settings(settings or [])
        if device:
            nodes = nodes or ["source-1" if loopback else "destination"]
            overrides |= {f"nodes.{name}.device": device for name in nodes}
        # Alone, a device is tried in the mode that asks least of it.
        loaded = load_flowgraph(flowgraph or {"network": {"sync": "burst"}}, overrides)
        findings = []
        for finding in examine(Derived(loaded), nodes or [], loopback):
            findings.append(finding)
            if not as_json:
                subject = f"{finding.node} {finding.check}".strip()
                print(printable(f"{'ok' if finding.ok else 'FAIL':<6}{subject}: {finding.detail}"))
    ok = all(finding.ok for finding in findings)
    if as_json:
        print_json({"ok": ok, "findings": findings})
    raise typer.Exit(not ok)
