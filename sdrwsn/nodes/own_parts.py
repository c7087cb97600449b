"""A node's relay rule and blocks, made from what the flowgraph names."""

from dataclasses import replace
from typing import Any

from sdrwsn.blocks.adapters import OnBursts, PerAntenna
from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.parts import Side
from sdrwsn.config.topology import DESTINATION
from sdrwsn.phy.relaying import AmplifyAndForward, Relay
from sdrwsn.plugins.part import Part
from sdrwsn.plugins.streaming import OwnBlock, OwnRelay
from sdrwsn.stream.block import Block, Chain
from sdrwsn.stream.chunk import Port


def check_parts(derived: Derived, *, portable: bool = False) -> None:
    """Import every part of the user's, so that a mistake shows before any work starts."""
    for part in derived.parts.own:
        part.check()
        part.warn_of_ignored_keys()
        if portable:
            part.check_portable()


def relay_rule(derived: Derived, node: str) -> Relay:
    part, flowgraph = derived.parts.relay(node), derived.flowgraph
    if part.is_builtin:
        return AmplifyAndForward(flowgraph, part.options.get("gain", flowgraph.network.relay_gain))
    return OwnRelay(part, **_facts(derived, node))


def tx_blocks(derived: Derived, node: str) -> list[Block]:
    chain = _chain(derived, node, "tx_blocks")
    return [OnBursts(derived.flowgraph.layout, chain)] if chain.blocks else []


def rx_blocks(derived: Derived, node: str) -> list[Block]:
    """For a transmitter, or for the destination as a whole, wherever its antennas are."""
    antennas, channels = derived.topology.antennas, derived.topology.num_channels(node)
    if node != DESTINATION:
        return list(_chain(derived, node, "rx_blocks").blocks) if channels else []
    lists = [derived.parts.blocks(antenna, "rx_blocks") for antenna in antennas]
    if len({tuple(part.key for part in parts) for parts in lists}) > 1:
        return [_per_antenna(derived, lists)]
    return [
        _per_antenna(derived, [[part]] * channels)
        if channels > 1 and getattr(part.target, "input", None) == Port.iq(1)
        else OwnBlock(part, channels, **_facts(derived, node))
        for part in lists[0]
    ]


def _per_antenna(derived: Derived, lists: list[list[Part]]) -> Block:
    return PerAntenna(
        [
            Chain(*(OwnBlock(replace(p, shared=True), 1, **_facts(derived, name)) for p in parts))
            for name, parts in zip(derived.topology.antennas, lists, strict=True)
        ]
    )


def _chain(derived: Derived, node: str, side: Side) -> Chain:
    facts = _facts(derived, node)
    return Chain(*(OwnBlock(part, 1, **facts) for part in derived.parts.blocks(node, side)))


def _facts(derived: Derived, node: str) -> dict[str, Any]:
    flowgraph = derived.flowgraph
    return {
        "layout": flowgraph.layout,
        "node": node,
        "sample_rate_hz": flowgraph.radio.sample_rate_hz,
    }
