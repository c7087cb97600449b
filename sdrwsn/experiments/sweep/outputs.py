"""A finished sweep's tables."""

import csv
import io
from pathlib import Path
from typing import Any

import msgspec

from sdrwsn._json import encode_json
from sdrwsn._text import unicode_text
from sdrwsn.experiments.sweep.plan import value_text
from sdrwsn.experiments.sweep.result import SweepResult

OUTPUT_NAMES = CSV_NAME, JSON_NAME, PLOT_NAME = "sweep.csv", "sweep.json", "sweep.png"


def write_tables(result: SweepResult, folder: Path) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    for index, point in enumerate(result.points):
        figures = point.to_dict()
        row = figures.pop("settings") | figures
        if index == 0:
            writer.writerow(map(_cell, row))
        writer.writerow(map(_cell, row.values()))
    replace_file(folder / CSV_NAME, unicode_text(text.getvalue()).encode())
    as_json = msgspec.json.format(encode_json(result.to_dict()))
    replace_file(folder / JSON_NAME, as_json + b"\n")


def replace_file(path: Path, contents: bytes) -> None:
    """Whole or not at all."""
    draft = path.with_name(f".{path.name}.part")
    try:
        draft.unlink(missing_ok=True)
        draft.write_bytes(contents)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _cell(value: Any) -> str:
    if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")):
        return f"'{value}"  # A spreadsheet would take it for a formula.
    return "" if value is None else value_text(value)
