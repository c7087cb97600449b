"""The command line. Commands import what they need when called, so that --help is quick."""

import io
import os
import sys
import threading
from typing import Annotated

import typer

from sdrwsn._disk import LossyLog
from sdrwsn._version import __version__
from sdrwsn.cli import calibrate, deploy, doctor, files, network, paper, parts, plot, sweep
from sdrwsn.stream.tasks import interrupt_once

app = typer.Typer(
    help="Cooperative wireless sensor networks on software-defined radio.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    network.run,
    network.replay,
    files.info,
    files.convert,
    sweep.sweep,
    plot.plot,
    paper.paper,
    doctor.doctor,
    calibrate.calibrate,
    parts.node,
    parts.emulator,
    parts.keys,
):
    app.command()(command)
app.add_typer(deploy.app, name="deploy")


def _show_version(asked: bool) -> None:
    if asked:
        print(f"sdrwsn {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


def main() -> None:
    interrupt_once()
    if isinstance(sys.stdout, io.TextIOWrapper):  # A letter that it lacks must not cost a result.
        sys.stdout.reconfigure(errors="backslashreplace")
    if sys.stderr:  # A log on a full disk must not stop a radio.
        log = io.BufferedWriter(LossyLog(sys.stderr.fileno(), "w", closefd=False))
        sys.stderr = io.TextIOWrapper(
            log, sys.stderr.encoding, "backslashreplace", line_buffering=True
        )
    try:
        app(prog_name="sdrwsn")
    except SystemExit as ending:
        # A thread still inside the compiler would hold up, or crash, an orderly exit.
        if ending.code and threading.active_count() > 1:
            sys.stdout.flush()
            os._exit(ending.code if isinstance(ending.code, int) else 1)
        raise
