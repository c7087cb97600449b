"""The command that reruns the paper."""

import time
from pathlib import Path
from typing import Annotated

import typer

from sdrwsn.cli.common import Force, Json, print_json, reporting_errors, tell


def paper(
    out: Annotated[Path, typer.Option(metavar="DIR", help="The folder for figures and report.")],
    quick: Annotated[bool, typer.Option("--quick", help="Use 1/16 of the packets.")] = False,
    seed: Annotated[int, typer.Option(metavar="N", help="Seeds channels, symbols and noise.")] = 0,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="How many processes; by default one per core.")
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Rerun the paper's figures 4 to 16, and report which of its claims hold."""
    started = time.monotonic()
    with reporting_errors():
        from sdrwsn._jit import announcing_compilation
        from sdrwsn.experiments.paper.programme import run_paper
        from sdrwsn.report.paper.folder import REPORT_NAME, check_folder, summarise, write_folder
        from sdrwsn.report.paper.page import tally

        check_folder(out, overwrite=force)
        with announcing_compilation(tell):
            results = run_paper(seed=seed, quick=quick, num_workers=workers, announce=tell)
        tell("drawing the figures")
        write_folder(results, out, overwrite=force)
        wall_seconds = time.monotonic() - started
        tell(f"wrote {out / REPORT_NAME} after {wall_seconds:.0f} s")
        if as_json:
            print_json({**summarise(results), "wall_seconds": wall_seconds})
        else:
            for claim in results.claims:
                print(f"{claim.verdict:<15}{claim.statement}")
            print(f"\n{tally(results.claims)}")
