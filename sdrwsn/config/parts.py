"""Which part fills each role of a flowgraph, and where a document names them."""

from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

from sdrwsn.config.schema import NodeKeys, ReceiverKeys, Tables
from sdrwsn.config.topology import DESTINATION, Topology, selects
from sdrwsn.plugins.part import Part, Role

_NODE_FACTS = ("layout", "node", "sample_rate_hz")
ESTIMATOR = Role(("reset", "update"), positional=("num_outputs", "num_inputs"))
DETECTOR = Role(("detect",))
RELAY = Role(("forward",), offered=_NODE_FACTS)
BLOCK = Role(("process",), offered=_NODE_FACTS)

BUILTIN_NAMES = {
    ESTIMATOR: ("beacon", "sm-nlms", "sm-kalman", "nlms", "rls", "ls", "mmse", "perfect"),
    DETECTOR: ("mmse", "zf", "ml"),
    RELAY: ("amplify", "decode"),
    BLOCK: (),
}
BUILTIN_OPTIONS = {
    ESTIMATOR: ("bound", "noise_probability", "alpha", "beta", "step", "forgetting"),
    DETECTOR: (),
    RELAY: ("gain",),
}

Side = Literal["rx_blocks", "tx_blocks"]
SIDES: tuple[Side, Side] = ("rx_blocks", "tx_blocks")


class Parts:
    """Of a flowgraph's `[nodes.NAME]` tables, the one with the longest name wins."""

    def __init__(self, tables: Tables, topology: Topology) -> None:
        self._tables, self._topology, keys = tables, topology, tables.receiver
        usual = ReceiverKeys()
        changed = [k for k in BUILTIN_OPTIONS[ESTIMATOR] if getattr(keys, k) != getattr(usual, k)]
        self.estimator = Part(
            "receiver.estimator",
            ESTIMATOR,
            keys.estimator,
            keys.estimator_options,
            builtin_keys=tuple(changed),
        )
        self.detector = Part("receiver.detector", DETECTOR, keys.detector, keys.detector_options)

    def relay(self, node: str) -> Part:
        return self._marked(self._relay(node))

    def blocks(self, node: str, side: Side) -> list[Part]:
        return [self._marked(part) for part in self._blocks(node, side)]

    @property
    def in_receiver(self) -> list[Part]:
        """The user's own parts that a replay runs."""
        blocks = {
            p.key: p for name in self._topology.antennas for p in self._blocks(name, SIDES[0])
        }
        return [p for p in (self.estimator, self.detector, *blocks.values()) if not p.is_builtin]

    @cached_property
    def on_air(self) -> list[Part]:
        """Every node's relay rule and blocks. The destination's count once."""
        relays = [name for name, hop, _ in self._topology.transmitters.values() if hop]
        parts = [self._relay(name) for name in relays]
        for name in self._topology.transmitters:
            parts += [part for side in SIDES for part in self._blocks(name, side)]
        return parts + [part for part in self.in_receiver if part.role is BLOCK]

    @property
    def every(self) -> list[Part]:
        """Each key's part, once."""
        return list({p.key: p for p in (self.estimator, self.detector, *self.on_air)}.values())

    @property
    def own(self) -> list[Part]:
        return [part for part in self.every if not part.is_builtin]

    @property
    def alters_air(self) -> bool:
        """Whether anything but the links and `network.relay_gain` shapes what is received."""
        return any(
            not part.is_builtin or (part.given == "amplify" and "gain" in part.options)
            for part in self.on_air
        )

    @cached_property
    def _uses(self) -> Counter[object]:
        return Counter(_identity(part) for part in self.on_air)

    def _marked(self, part: Part) -> Part:
        return replace(part, shared=self._uses[_identity(part)] > 1)

    def _layers(self, node: str) -> list[tuple[str, NodeKeys]]:
        node = self._topology.antennas[0] if node == DESTINATION else node
        own = [(name, keys) for name, keys in self._tables.nodes.items() if selects(name, node)]
        return sorted(own, key=lambda item: len(item[0]))

    def _relay(self, node: str) -> Part:
        network = self._tables.network
        part = Part("network.relay", RELAY, network.relay, network.relay_options)
        for name, keys in self._layers(node):
            key, options = f"nodes.{name}.relay", keys.relay_options or {}
            if keys.relay is not None:  # Options belong to the class that they were written for.
                part = Part(key, RELAY, keys.relay, options)
            elif options:
                part = Part(key, RELAY, part.given, {**part.options, **options})
        return part

    def _blocks(self, node: str, side: Side) -> list[Part]:
        parts = []
        for name, keys in self._layers(node):
            if (entries := getattr(keys, side)) is not None:
                parts = [
                    Part(
                        f"nodes.{name}.{side}[{index}]",
                        BLOCK,
                        entry.get("block"),
                        {key: value for key, value in entry.items() if key != "block"},
                    )
                    for index, entry in enumerate(entries)
                ]
        return parts


def _identity(part: Part) -> object:
    return part.given if isinstance(part.given, str) else id(part.given)


def change_parts(document: dict[str, Any], change: Callable[[Any], Any]) -> None:
    """Replace each name or object that stands for a part. `document` need not be valid."""
    for table, key in _places(document):
        if table.get(key) is not None:
            table[key] = change(table[key])


def _places(document: dict[str, Any]) -> Iterator[tuple[dict[str, Any], str]]:
    receiver, nodes = _table(document.get("receiver")), _table(document.get("nodes"))
    yield from ((receiver, "estimator"), (receiver, "detector"))
    yield _table(document.get("network")), "relay"
    for node in map(_table, nodes.values()):
        yield node, "relay"
        for side in SIDES:
            if node.get(side) and not isinstance(node[side], list):
                node[side] = [node[side]]
            if isinstance(entries := node.get(side), list):
                # A block with no arguments may stand by itself.
                entries[:] = [e if isinstance(e, dict) else {"block": e} for e in entries]
                yield from ((entry, "block") for entry in entries)


def _table(value: object) -> dict[str, Any]:
    return value if isinstance(value, dict) else {}
