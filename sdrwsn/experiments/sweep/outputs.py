"""A finished sweep's tables."""

import csv
import io
import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec

from sdrwsn._errors import InputError
from sdrwsn._json import encode_json
from sdrwsn._text import unicode_text
from sdrwsn.experiments.sweep.plan import value_text
from sdrwsn.experiments.sweep.result import RESULT_VERSION, SweepResult

CSV_NAME, JSON_NAME, PLOT_NAME = "sweep.csv", "sweep.json", "sweep.png"
COMMAND_NAME = "sweep-command.sh"
OUTPUT_NAMES = CSV_NAME, JSON_NAME, PLOT_NAME, COMMAND_NAME


def write_tables(result: SweepResult, folder: Path) -> None:
    points = (point.to_dict() for point in result.points)
    replace_file(folder / CSV_NAME, as_csv([point.pop("settings") | point for point in points]))
    as_json = msgspec.json.format(encode_json(result.to_dict()))
    replace_file(folder / JSON_NAME, as_json + b"\n")


def read_result(folder: Path) -> SweepResult:
    """Of the sweep that finished in `folder`. It names no code, and needs none of its inputs."""
    if folder.name in OUTPUT_NAMES and folder.is_file():
        folder = folder.parent
    path = folder / JSON_NAME
    if not path.is_file():
        raise InputError(
            f"{folder} has no {JSON_NAME}; name the --out of a sweep, and if that was interrupted, "
            "repeat its command first"
        )
    try:
        document = json.loads(path.read_bytes())  # In any encoding that an editor left it in.
        if (version := document["version"]) != RESULT_VERSION:
            raise InputError(
                f"{path} has format version {version}, but this sdrwsn reads version "
                f"{RESULT_VERSION}; upgrade it"
            )
        result = msgspec.convert(document, SweepResult)
        if len({frozenset(point.settings) for point in result.points}) != 1:
            raise ValueError("its points do not make a grid")
    except InputError:
        raise
    except (
        OSError,
        ValueError,
        TypeError,
        KeyError,
        RecursionError,
        msgspec.MsgspecError,
    ) as error:
        raise InputError(
            f"{path} cannot be read ({error}); repeat the sweep's command to write it again"
        ) from None
    result._folder = folder.absolute()
    return result


def as_csv(rows: Sequence[Mapping[str, Any]]) -> bytes:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, rows[0]))
    writer.writerows([_cell(row[name]) for name in rows[0]] for row in rows)
    return unicode_text(text.getvalue()).encode()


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
