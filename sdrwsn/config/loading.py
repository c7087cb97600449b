"""Reading flowgraphs: by name or path, in any usual encoding, with overrides."""

import os
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any, TypeAlias

from sdrwsn._data import data_folder
from sdrwsn._errors import InputError
from sdrwsn.config.flowgraph import Flowgraph
from sdrwsn.config.keys import suggestion, to_table
from sdrwsn.config.rules import check_rules, warn_of_idle_keys
from sdrwsn.config.schema import Tables
from sdrwsn.config.toml_files import read_toml

FlowgraphLike: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | Flowgraph


def load_flowgraph(
    flowgraph: FlowgraphLike, overrides: Mapping[str, Any] | None = None
) -> Flowgraph:
    """Load a TOML file, a bundled flowgraph by name, or a dict of tables, and check it.

    `overrides` maps dotted keys to values, as `--set` does. A dict may hold such keys too.

    >>> load_flowgraph("three-hop", {"channel.snr_db": 4}).channel.snr_db
    4.0
    """
    if isinstance(flowgraph, Flowgraph):
        if not overrides:
            return flowgraph
        return build(flowgraph.to_dict(), overrides, flowgraph.name)
    if isinstance(flowgraph, Mapping):
        dotted = {key: value for key, value in flowgraph.items() if "." in str(key)}
        tables = {key: value for key, value in flowgraph.items() if key not in dotted}
        return build(tables, dotted | dict(overrides or {}), "flowgraph")
    path = _locate(os.fspath(flowgraph))
    document = read_toml(path)
    _anchor_paths(document, path.parent)
    return build(document, overrides, path.stem, label=os.fspath(flowgraph))


def build(
    document: Mapping[str, Any],
    overrides: Mapping[str, Any] | None,
    name: str,
    label: str = "",
    *,
    quiet: bool = False,
) -> Flowgraph:
    """Check `document` with `overrides` applied. Errors start with `label`, or else `name`."""
    merged = _plain(document)
    try:
        for key, value in (overrides or {}).items():
            _assign(merged, key, _plain(value))
        flowgraph = Flowgraph(to_table(merged, Tables), name)
        check_rules(flowgraph)
    except InputError as error:
        raise InputError(f"{label or name}: {error}") from None
    if not quiet:
        warn_of_idle_keys(flowgraph)
    return flowgraph


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    """Overrides from `table.key=VALUE` texts. A value that is not TOML is taken as text."""
    overrides = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not key or not equals:
            raise InputError(
                f"--set takes table.key=VALUE, such as channel.snr_db=4, not {setting!r}"
            )
        try:
            overrides[key] = tomllib.loads(f"value = {text}")["value"]
        except (ValueError, RecursionError):
            overrides[key] = _number_or_text(text)
    return overrides


def bundled_flowgraphs() -> dict[str, Path]:
    folder = data_folder("flowgraphs")
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def _number_or_text(text: str) -> float | str:
    try:
        return float(text)  # TOML refuses .5 and 5.
    except ValueError:
        return text


def _assign(document: dict[str, Any], key: str, value: Any) -> None:
    *tables, last = key.split(".")
    for table in tables:
        document = document.setdefault(table, {})
        if not isinstance(document, dict):
            raise InputError(f"cannot set {key}: {table} is not a table")
    document[last] = value


def _plain(value: Any) -> Any:
    """A copy, with the paths and NumPy values of a Python program as TOML would give them."""
    if isinstance(value, Mapping):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _locate(name: str) -> Path:
    path, bundled = Path(name), bundled_flowgraphs()
    if os.path.exists(name) and not path.is_dir():  # noqa: PTH110 (never raises)
        return path
    if found := bundled.get(name.removesuffix(".toml")):
        return found
    raise InputError(f"{name}: no such flowgraph file or bundled name; {suggestion(name, bundled)}")


def _anchor_paths(document: dict[str, Any], folder: Path) -> None:
    """Paths in a file are relative to that file."""

    def anchored(value: Any) -> Any:
        return str(folder.absolute() / value) if isinstance(value, str) and value else value

    channel, payload = document.get("channel"), document.get("payload")
    if isinstance(channel, dict) and "trace" in channel:
        channel["trace"] = anchored(channel["trace"])
    if isinstance(payload, dict) and isinstance(payload.get("files"), list):
        payload["files"] = [anchored(file) for file in payload["files"]]
