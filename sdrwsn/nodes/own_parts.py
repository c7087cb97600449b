"""A node's relay rule and blocks, made from what the flowgraph names."""

from dataclasses import replace
from typing import Any

from sdrwsn.blocks.adapters import OnBursts, PerAntenna
from sdrwsn.config.node_view import NodeView
from sdrwsn.config.parts import Side
from sdrwsn.config.topology import DESTINATION
from sdrwsn.phy.relaying import AmplifyAndForward, Relay
from sdrwsn.plugins.part import Part
from sdrwsn.plugins.streaming import OwnBlock, OwnRelay
from sdrwsn.stream.block import Block, Chain
from sdrwsn.stream.chunk import Port


def check_parts(view: NodeView, *, portable: bool = False) -> None:
    """Import every part of the user's, so that a mistake shows before any work starts."""
    for part in view.parts.own:
        part.check()
        part.warn_of_ignored_keys()
        if portable:
            part.check_portable()


def relay_rule(view: NodeView, node: str) -> Relay:
    if node in view.decoding_relays:
        from sdrwsn.nodes.decoding import Decoder  # No other relay needs the compiler.

        decoder = Decoder(view)
        if not view.waits_for_host:
            decoder.warm_up()
        return decoder
    if (gain := view.relay_gain(node)) is not None:
        return AmplifyAndForward(view.layout, gain)
    return OwnRelay(view.parts.relay(node), **_facts(view, node))


def tx_blocks(view: NodeView, node: str) -> list[Block]:
    chain = _chain(view, node, "tx_blocks")
    return [OnBursts(view.layout, chain)] if chain.blocks else []


def rx_blocks(view: NodeView, node: str) -> list[Block]:
    """For a transmitter, or for the destination as a whole, wherever its antennas are."""
    antennas, channels = view.topology.antennas, view.topology.num_channels(node)
    if node != DESTINATION:
        return list(_chain(view, node, "rx_blocks").blocks) if channels else []
    lists = [view.parts.blocks(antenna, "rx_blocks") for antenna in antennas]
    if len({tuple(part.key for part in parts) for parts in lists}) > 1:
        return [_per_antenna(view, lists)]
    return [
        _per_antenna(view, [[part]] * channels)
        if channels > 1 and getattr(part.target, "input", None) == Port.iq(1)
        else OwnBlock(part, channels, **_facts(view, node))
        for part in lists[0]
    ]


def _per_antenna(view: NodeView, lists: list[list[Part]]) -> Block:
    return PerAntenna(
        [
            Chain(*(OwnBlock(replace(p, shared=True), 1, **_facts(view, name)) for p in parts))
            for name, parts in zip(view.topology.antennas, lists, strict=True)
        ]
    )


def _chain(view: NodeView, node: str, side: Side) -> Chain:
    facts = _facts(view, node)
    return Chain(*(OwnBlock(part, 1, **facts) for part in view.parts.blocks(node, side)))


def _facts(view: NodeView, node: str) -> dict[str, Any]:
    return {
        "layout": view.layout,
        "node": node,
        "sample_rate_hz": view.sample_rate_hz,
    }
