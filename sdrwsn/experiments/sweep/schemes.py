"""Schemes: named sets of keys that a sweep compares, such as a direct link and a relayed one."""

from collections.abc import Iterable, Mapping
from typing import Any, TypeAlias

from sdrwsn._errors import InputError
from sdrwsn.config.flowgraph import Flowgraph
from sdrwsn.config.keys import to_table
from sdrwsn.config.loading import build, parse_settings, plain
from sdrwsn.config.schema import Network
from sdrwsn.config.topology import Topology
from sdrwsn.experiments.sweep.grid import Grid, split_at_commas

Schemes: TypeAlias = dict[str, dict[str, Any]]

SCHEME = "scheme"
"""The key under which a point's settings have its scheme's name."""


def parse_schemes(texts: Iterable[str]) -> Schemes:
    """From `NAME: table.key=VALUE, ...` texts. A name alone is the flowgraph as it stands.

    >>> parse_schemes(["Plain", "Deep: network.relays=[4,4], receiver.passes=2"])
    {'Plain': {}, 'Deep': {'network.relays': [4, 4], 'receiver.passes': 2}}
    """
    schemes: Schemes = {}
    for text in texts:
        name, _, rest = (part.strip() for part in text.partition(":"))
        settings = [setting for setting in split_at_commas(rest) if setting]
        if not name or ("=" in name and not rest) or not all("=" in s[1:] for s in settings):
            raise InputError(
                "--scheme takes NAME: table.key=VALUE, with commas between keys, such as "
                f"'Direct: network.relays=[]', not {text!r}"
            )
        if name in schemes:
            raise InputError(f"--scheme names {name} twice; give each a name of its own")
        schemes[name] = parse_settings(settings)
    return schemes


def check_schemes(schemes: Mapping[str, Mapping[str, Any]] | None, grid: Grid) -> Schemes:
    if schemes is None:
        return {}
    if not isinstance(schemes, Mapping) or not all(
        isinstance(keys, Mapping) and all(isinstance(text, str) for text in (name, *keys))
        for name, keys in schemes.items()
    ):
        raise InputError(
            'schemes must map names to keys, such as {"Direct": {"network.relays": []}}'
        )
    for name, keys in schemes.items():
        for key in keys:
            for varied in grid:
                if f"{key}.".startswith(f"{varied}.") or varied.startswith(f"{key}."):
                    raise InputError(
                        f"the scheme {name} sets {key}, but {varied} is varied; drop one"
                    )
    return {name: plain(keys) for name, keys in schemes.items()}


def with_scheme(flowgraph: Flowgraph, keys: Mapping[str, Any], label: str) -> Flowgraph:
    """Where a scheme has fewer nodes, what the flowgraph says of the others is dropped."""
    document, network = flowgraph.to_dict(), flowgraph.to_dict()["network"]
    if isinstance(keys.get("network"), Mapping):
        network = dict(keys["network"])
    network |= {k.partition(".")[2]: v for k, v in keys.items() if k.startswith("network.")}
    sizes = {key: network[key] for key in ("sources", "relays", "destinations") if key in network}
    try:
        present = Topology(to_table(sizes, Network)).selectors
    except InputError:  # Building will name the key.
        return build(document, keys, flowgraph.name, label)
    document["nodes"] = {name: own for name, own in document["nodes"].items() if name in present}
    for table in ("links", "tones", "noise_bursts"):
        document["channel"][table] = [
            entry
            for entry in document["channel"][table]
            if entry["to"] in present and entry.get("from", "source") in present
        ]
    return build(document, keys, flowgraph.name, label)
