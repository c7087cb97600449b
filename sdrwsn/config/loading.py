"""Reading flowgraphs: by name or path, in any usual encoding, with overrides."""

import os
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeAlias

import msgspec
import numpy as np

from sdrwsn._data import data_folder
from sdrwsn._errors import InputError
from sdrwsn._text import suggestion, unicode_text
from sdrwsn.config.advice import warn_of_doubtful_keys
from sdrwsn.config.flowgraph import Derived, Flowgraph
from sdrwsn.config.keys import to_table
from sdrwsn.config.parts import change_parts
from sdrwsn.config.rules import check_rules
from sdrwsn.config.schema import Tables
from sdrwsn.config.site import Site
from sdrwsn.config.toml_files import quote_quantities, read_toml
from sdrwsn.plugins.names import ClassName

FlowgraphLike: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | Flowgraph


def load_flowgraph(
    flowgraph: FlowgraphLike, overrides: Mapping[str, Any] | None = None
) -> Flowgraph:
    """Load a TOML file, a bundled flowgraph by name, or a dict of tables, and check it.

    `overrides` maps dotted keys to values, as `--set` does. A dict may hold such keys too. Where
    a key names a part, a class or an instance will do. Nothing is imported until it is run.

    >>> load_flowgraph("three-hop", {"channel.snr_db": 4}).channel.snr_db
    4.0
    """
    return load(flowgraph, overrides)


def load(
    flowgraph: FlowgraphLike, overrides: Mapping[str, Any] | None, folder: Path | None = None
) -> Flowgraph:
    """As `load_flowgraph`, for `overrides` whose paths are relative to `folder`."""
    if isinstance(flowgraph, Flowgraph):
        if not overrides:
            return flowgraph
        return build(flowgraph.to_dict(), overrides, flowgraph.name, folder=folder)
    if isinstance(flowgraph, Mapping):
        dotted = {key: value for key, value in flowgraph.items() if "." in str(key)}
        tables = {key: value for key, value in flowgraph.items() if key not in dotted}
        return build(tables, dotted | dict(overrides or {}), "flowgraph", folder=folder)
    path = _locate(os.fspath(flowgraph))
    document = read_toml(path)
    _anchor_inputs(document, path.parent)
    _anchor_parts(document, path.parent)
    return build(document, overrides, path.stem, os.fspath(flowgraph), folder=folder)


def build(
    document: Mapping[str, Any],
    overrides: Mapping[str, Any] | None,
    name: str,
    label: str = "",
    *,
    folder: Path | None = None,
    quiet: bool = False,
) -> Flowgraph:
    """Check `document` with `overrides` applied. Errors start with `label`, or else `name`."""
    merged = plain(document)
    try:
        if isinstance(channel := merged.get("channel"), dict) and channel.get("k7"):
            channel.pop("k7_rssi_dbm", None)  # It came from that file, which may now be unset.
        for key, value in (overrides or {}).items():
            _assign(merged, key, plain(value, key))
        if folder:
            _anchor_inputs(merged, folder)
        _anchor_parts(merged, folder or Path())
        tables = Site(to_table(merged, Tables)).with_measurements()
        derived = Derived(Flowgraph(tables, unicode_text(name)))
        check_rules(derived)
    except InputError as error:
        raise InputError(f"{label or name}: {error}") from None
    if not quiet:
        warn_of_doubtful_keys(derived)
    return derived.flowgraph


def parse_settings(settings: Iterable[str]) -> dict[str, Any]:
    """Overrides from `table.key=VALUE` texts. A value that is not TOML is taken as text."""
    overrides = {}
    for setting in settings:
        key, equals, text = (part.strip() for part in setting.partition("="))
        if not key or not equals:
            raise InputError(
                f"--set takes table.key=VALUE, such as channel.snr_db=4, not {setting!r}"
            )
        overrides[key] = _typed_value(key, text)
    return overrides


def bundled_flowgraphs() -> dict[str, Path]:
    folder = data_folder("flowgraphs")
    return {path.stem: path for path in sorted(folder.glob("*.toml"))}


def _typed_value(key: str, text: str) -> Any:
    spellings = [text]
    if text.startswith(("[", "{")) and "_options" not in key:
        spellings.append(quote_quantities(text))
    for spelling in spellings:
        with suppress(msgspec.DecodeError, ValueError, RecursionError):
            return msgspec.toml.decode(f"value = {spelling}")["value"]
    with suppress(ValueError):
        return float(text)  # TOML refuses .5 and 5.
    return text


def _assign(document: dict[str, Any], key: str, value: Any) -> None:
    *tables, last = key.split(".")
    for table in tables:
        document = document.setdefault(table, {})
        if not isinstance(document, dict):
            raise InputError(f"cannot set {key}: {table} is not a table")
    document[last] = value


def plain(value: Any, key: str = "") -> Any:
    """A copy, with the paths and NumPy values of a Python program as TOML would give them.

    An array among a part's options stays an array. `key` is where `value` stands.
    """
    if isinstance(value, Mapping):
        return {name: plain(item, f"{key}.{name}") for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, key) for item in value]
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    is_option = "_options" in key or "_blocks" in key
    if isinstance(value, type) or (is_option and not isinstance(value, np.generic)):
        return value
    return value.tolist() if hasattr(value, "tolist") else value


def _locate(name: str) -> Path:
    path, bundled = Path(name), bundled_flowgraphs()
    if os.path.exists(name) and not path.is_dir():  # noqa: PTH110 (never raises)
        return path
    if found := bundled.get(name.removesuffix(".toml")):
        return found
    raise InputError(f"{name}: no such flowgraph file or bundled name; {suggestion(name, bundled)}")


def _anchor_parts(document: dict[str, Any], folder: Path) -> None:
    change_parts(document, lambda n: name.anchored(folder) if (name := ClassName.parse(n)) else n)


def _anchor_inputs(document: dict[str, Any], folder: Path) -> None:
    def anchored(value: Any) -> Any:
        return str(folder.absolute() / value) if isinstance(value, str) and value else value

    channel, payload = document.get("channel"), document.get("payload")
    for key in ("trace", "k7"):
        if isinstance(channel, dict) and key in channel:
            channel[key] = anchored(channel[key])
    if isinstance(payload, dict) and isinstance(payload.get("files"), list):
        payload["files"] = [anchored(file) for file in payload["files"]]
