"""The output folder: a PNG and a CSV for each figure, the tables, the verdicts and the report."""

import csv
import io
import os
import tempfile
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import msgspec

from sdrwsn._errors import InputError, RunError
from sdrwsn._version import __version__
from sdrwsn.experiments.paper.results import FORMAT_VERSION, VERDICTS, Chart, Check, Results, Table
from sdrwsn.report.paper.charts import render_png
from sdrwsn.report.paper.page import render_page

REPORT_NAME = "report.html"


def check_folder(folder: Path, *, overwrite: bool) -> None:
    """Refuse now what could not be written after minutes of work. Creates nothing."""
    try:
        nearest = next(p for p in (folder, *folder.absolute().parents) if os.path.lexists(p))
        if not nearest.is_dir():
            raise InputError(f"{nearest}: is not a folder; give --out a folder")
        if not overwrite and nearest == folder and any(folder.iterdir()):
            raise InputError(f"{folder}: is not empty; choose another folder or pass --force")
        tempfile.TemporaryFile(dir=nearest).close()
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}; choose another") from None


def summarise(results: Results) -> dict[str, object]:
    verdicts = [claim.verdict for claim in results.claims]
    return {
        "format_version": FORMAT_VERSION,
        "sdrwsn_version": __version__,
        "seed": results.seed,
        "quick": results.quick,
        "verdicts": {verdict: verdicts.count(verdict) for verdict in VERDICTS},
        "claims": results.claims,
    }


def write_folder(results: Results, folder: Path, *, overwrite: bool) -> None:
    """Files of other names are left alone, and none is replaced until all have been written."""
    files = _render(results)
    for target in (folder / name for name in files):
        if target.is_dir():
            raise InputError(f"{target}: is a folder; move it, or choose another --out")
        if os.path.lexists(target) and not overwrite:
            raise InputError(f"{target}: appeared during the run; move it or pass --force")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".sdrwsn-", dir=folder) as scratch:
            for name, content in files.items():
                Path(scratch, name).write_bytes(content)
            for name in files:
                Path(scratch, name).replace(folder / name)
    except OSError as error:
        raise RunError(f"{folder}: was not written: {error.strerror}") from error


def _render(results: Results) -> dict[str, bytes]:
    charts = [chart for section in results.sections for chart in section.charts]
    tables = [table for section in results.sections for table in section.tables]
    images = {chart.name: render_png(chart) for chart in charts}
    return {
        **{f"{name}.png": image for name, image in images.items()},
        **{f"{chart.name}.csv": _csv(_chart_rows(chart)) for chart in charts},
        **{f"{table.name}.csv": _csv(_table_rows(table)) for table in tables},
        "results.json": msgspec.json.format(msgspec.json.encode(summarise(results))) + b"\n",
        REPORT_NAME: render_page(results, images).encode(),
    }


def _chart_rows(chart: Chart) -> Iterator[Sequence[object]]:
    yield "panel", "series", "x", "y", "standard_error", "update_rate"
    for panel in chart.panels:
        for series in panel.series:
            for point in zip(series.x, series.y, series.standard_error, strict=True):
                yield panel.title, series.label, *point, series.update_rate


def _table_rows(table: Table) -> Iterator[Sequence[object]]:
    """A judged value takes three columns."""
    header = []
    for name, first in zip(table.columns, table.rows[0], strict=True):
        judged = isinstance(first, Check)
        header += [name, f"{name}: standard error", f"{name}: verdict"] if judged else [name]
    yield header
    for row in table.rows:
        cells = (
            (c.value, c.standard_error, c.verdict) if isinstance(c, Check) else (c,) for c in row
        )
        yield [part for cell in cells for part in cell]


def _csv(rows: Iterable[Sequence[object]]) -> bytes:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [f"{cell:.6g}" if isinstance(cell, float) else cell for cell in row] for row in rows
    )
    return text.getvalue().encode()
