"""A flowgraph inside a capture or a sweep's journal: plain data, which can import nothing."""

import math
from collections.abc import Mapping
from typing import Any

from sdrwsn._text import unicode_text
from sdrwsn.config.flowgraph import Flowgraph
from sdrwsn.config.loading import build, plain
from sdrwsn.config.parts import change_parts
from sdrwsn.plugins.names import IN_PYTHON, Withheld, label_of, name_of


def to_stored(flowgraph: Flowgraph) -> dict[str, Any]:
    """Its document as JSON can hold it. What only a program can give is named, and no more."""
    document = flowgraph.to_dict()
    document["channel"]["k7"] = None  # All that it said is in k7_rssi_dbm.
    change_parts(
        document,
        lambda given: label_of(given) if isinstance(given, str | Withheld) else storable(given),
    )
    return storable(document)


def from_stored(document: Mapping[str, Any], name: str, label: str) -> Flowgraph:
    copy = plain(document)
    if isinstance(channel := copy.get("channel"), dict):
        channel.pop("k7", None)  # What came from elsewhere may not have a file opened.
    change_parts(copy, lambda n: Withheld(n) if isinstance(n, str) and ":" in n else n)
    return build(copy, None, name, label, quiet=True)


def storable(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): storable(item) for key, item in value.items()}
    if isinstance(value, list):
        return [storable(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return f"{IN_PYTHON}:{value}"
    if isinstance(value, str):
        return unicode_text(value)
    if value is None or isinstance(value, int | float):
        return value
    return f"{IN_PYTHON}:{name_of(value)}"
