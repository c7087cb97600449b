"""The command that measures a radio on a cable to itself."""

from typing import Annotated

import typer

from sdrwsn.cli.common import Json, Settings, print_json, reporting_errors
from sdrwsn.cli.doctor import load_with_device, show_findings


def calibrate(
    flowgraph: Annotated[
        str | None, typer.Argument(metavar="[FLOWGRAPH]", help="Measure a device that it names.")
    ] = None,
    device: Annotated[
        str | None,
        typer.Option(metavar="STRING", help="Measure this device, such as driver=uhd, by itself."),
    ] = None,
    node: Annotated[
        str | None, typer.Option(metavar="NAME", help="The source or relay to measure.")
    ] = None,
    transmit: Annotated[
        bool,
        typer.Option("--transmit", help="TRANSMIT into a cable; otherwise, only give the plan."),
    ] = False,
    max_tx_gain_db: Annotated[
        float | None,
        typer.Option(metavar="DB", help="The highest transmit gain to try; by default tx_gain_db."),
    ] = None,
    settings: Settings = None,
    as_json: Json = False,
) -> None:
    """Measure a radio's latency, carrier offset and gains, and print lines for the flowgraph."""
    with reporting_errors():
        from sdrwsn.radio.profiles import preset_of, profiles
        from sdrwsn.testbed.calibration import Calibration

        if device and not node:
            can_send = "source" in profiles()[preset_of(device) or "ideal"].sync
            node = "source-1" if can_send else "destination"
        derived = load_with_device(flowgraph, settings, device, [node] if node else [])
        calibration = Calibration(derived, node, max_tx_gain_db)
        findings = show_findings(calibration.findings(transmit), as_json)
    ok, lines = all(finding.ok for finding in findings), calibration.toml()
    if as_json:
        print_json({"ok": ok, "findings": findings, "toml": lines})
    elif lines:
        print(f"\n{lines}", end="")
    raise typer.Exit(not ok)
