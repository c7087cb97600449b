"""The command that draws a stored sweep for a paper."""

from pathlib import Path
from typing import Annotated

import typer

from sdrwsn.cli.common import Force, reporting_errors, tell


def plot(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The --out of a sweep.")],
    y: Annotated[
        list[str] | None,
        typer.Option(
            "--y",
            metavar="FIGURE",
            help="ber (the default), fer, outage, goodput_bps, energy_per_bit, nmse, update_rate "
            "or operations_per_symbol; repeat it for more panels.",
        ),
    ] = None,
    x: Annotated[
        str | None,
        typer.Option("--x", metavar="table.key", help="By default the first varied number."),
    ] = None,
    where: Annotated[
        list[str] | None,
        typer.Option(metavar="table.key=VALUES", help="Draw only these points; repeatable."),
    ] = None,
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="A .pdf, .svg or .png; with no suffix, PDF and SVG. By default DIR/FIGURE.",
        ),
    ] = None,
    x_label: Annotated[str | None, typer.Option(metavar="TEXT", help="For the x axis.")] = None,
    legend: Annotated[
        list[str] | None, typer.Option(metavar="TEXT", help="A curve's name; give one for each.")
    ] = None,
    width_mm: Annotated[
        float | None, typer.Option(metavar="MM", help="By default 88, a column's width.")
    ] = None,
    theory: Annotated[bool, typer.Option(help="Draw the closed forms that apply.")] = True,
    force: Force = False,
) -> None:
    """Draw a sweep's figures of merit for a paper, with their CSV and this command."""
    with reporting_errors():
        from sdrwsn.experiments.sweep.grid import parse_grid
        from sdrwsn.experiments.sweep.outputs import read_result
        from sdrwsn.report.sweep_curves import choose_curves
        from sdrwsn.report.sweep_files import FigureFiles
        from sdrwsn.report.sweep_plot import draw, save

        result = read_result(folder)
        chosen = parse_grid(where or [], "--where")
        view = choose_curves(result, y or ["ber"], x, chosen, x_label, legend, width_mm, theory)
        files = FigureFiles(
            result, out or (folder if folder.is_dir() else folder.parent) / "-".join(view.figures)
        )
        files.check(overwrite=force)
        save(draw(view), files.images)
        files.write_beside(view)
        tell(f"wrote {', '.join(map(str, files.paths))}")
