"""Flowgraphs that fit measured bursts better than the user's."""

import itertools
import json
from collections.abc import Iterator
from typing import Any, NamedTuple

from sdrwsn.config.flowgraph import Flowgraph
from sdrwsn.config.loading import build, bundled_flowgraphs
from sdrwsn.config.toml_files import read_toml
from sdrwsn.diagnosis.bursts import BEACON_SYMBOLS, Bursts
from sdrwsn.diagnosis.findings import Finding
from sdrwsn.diagnosis.trial import changed
from sdrwsn.phy.constellation import CONSTELLATIONS
from sdrwsn.phy.layout import PILOT_GAP_SYMBOLS, Layout

_MISMATCH = "the flowgraph does not match the signal"
_LEAST_BURSTS = 3
_CLEAR_SNR_DB = 3.0  # Below it, lengths cannot be measured, and no frame would pass anyway.
_OFF_GRID = 0.003  # Of a slot: far more than any clock's error.
_LENGTHS_TRIED = 6
_JITTER = 0.25  # Of a slot: how far the median spacing of untimed bursts may be from it.
_SQUELCHED_SPACING = 0.8  # Of a slot. Jitter moves single bursts further, but not their median.


class Candidate(NamedTuple):
    flowgraph: Flowgraph
    finding: Finding
    squelched: bool = False


def candidates(
    bursts: Bursts, flowgraph: Flowgraph, recorded: Flowgraph | None, typed: dict[str, Any]
) -> Iterator[Candidate]:
    """The likeliest first. `recorded` is the capture's own, and `typed` the user's overrides."""
    if recorded and (keys := _differences(recorded, flowgraph)):
        yield from _with_keys(flowgraph, keys)
    if not len(bursts) or bursts.snr_db < _CLEAR_SNR_DB:
        yield from _with_keys(flowgraph, _other_code(flowgraph))
        return
    if _looks_squelched(bursts, flowgraph.layout):
        yield _squelched(bursts, flowgraph)
    network = _network_keys(bursts, flowgraph)
    lengths = list(_length_keys(bursts, flowgraph.layout))
    if network:
        yield from _bundled(bursts, flowgraph, typed)
    measured = [network | keys for keys in lengths]
    if len(bursts) < _LEAST_BURSTS:  # Too few to say where one ends.
        measured.insert(0, network)
    codes: list[dict[str, Any]] = [{}, _other_code(flowgraph)]
    modulations = [
        {"frame.modulation": m} for m in CONSTELLATIONS if m != flowgraph.frame.modulation
    ]
    variants = [*codes, *(modulation | code for code in codes for modulation in modulations)]
    for keys in [*(measured[0] | variant for variant in variants), *measured[1:]]:
        yield from _with_keys(flowgraph, keys)


def _with_keys(flowgraph: Flowgraph, keys: dict[str, Any]) -> Iterator[Candidate]:
    if keys and (other := changed(flowgraph, keys)):
        text = f"{_MISMATCH}, which has {_listed(keys)}"
        yield Candidate(other, Finding("flowgraph", text, remedy={"overrides": keys}))


def _listed(keys: dict[str, Any]) -> str:
    return ", ".join(f"{key} = {json.dumps(value)}" for key, value in keys.items())


def _differences(recorded: Flowgraph, flowgraph: Flowgraph) -> dict[str, Any]:
    theirs, ours = recorded.to_dict(), flowgraph.to_dict()
    names = {
        "network": ("sources", "relays", "sync", "relay_delay_cycles"),
        "frame": theirs["frame"],
        "radio": ("sample_rate_hz",),
    }
    return {
        f"{table}.{key}": theirs[table][key]
        for table, keys in names.items()
        for key in keys
        if theirs[table][key] != ours[table][key]
    }


def _other_code(flowgraph: Flowgraph) -> dict[str, Any]:
    return {"frame.code": "none" if flowgraph.layout.coded else "convolutional"}


def _slot_symbols(layout: Layout) -> int:
    return layout.slot_samples // layout.pulse.samples_per_symbol


def _looks_squelched(bursts: Bursts, layout: Layout) -> bool:
    """The flowgraph's own bursts, too close together, and not just at the usual guard."""
    if len(bursts) < _LEAST_BURSTS or bursts.spacing > _SQUELCHED_SPACING * _slot_symbols(layout):
        return False
    is_whole = abs(bursts.length - layout.preamble - layout.symbols) < 0.02 * layout.symbols
    same_hops = len(bursts.relay_groups) == len(layout.relay_groups)
    is_usual = bursts.is_regular and _guard(bursts, layout, layout.symbols) == Layout().guard
    return is_whole and (same_hops or not bursts.is_regular) and not is_usual


def _squelched(bursts: Bursts, flowgraph: Flowgraph) -> Candidate:
    layout = flowgraph.layout
    spacing = bursts.spacing * layout.pulse.samples_per_symbol
    text = (
        f"the silence between bursts has been cut out, as by a squelch: they are {spacing:.0f} "
        f"samples apart, and the flowgraph's slots {layout.slot_samples}"
    )
    figures = {"burst_spacing_samples": spacing}
    return Candidate(flowgraph, Finding("squelch", text, figures, {"squelched": True}), True)


def _network_keys(bursts: Bursts, flowgraph: Flowgraph) -> dict[str, Any]:
    """Those that differ. How many relays a group has matters only through the pilots."""
    layout, keys = flowgraph.layout, dict[str, Any]()
    if bursts.num_sources != layout.num_sources:
        keys["network.sources"] = int(bursts.num_sources)
    if len(bursts) < _LEAST_BURSTS:
        return keys
    if len(bursts.relay_groups) != len(layout.relay_groups):
        keys["network.relays"] = list(bursts.relay_groups)
    if bursts.relay_delay_cycles not in (None, layout.relay_delay_cycles) and bursts.is_regular:
        keys["network.relay_delay_cycles"] = bursts.relay_delay_cycles
    if bursts.has_beacon != bool(layout.beacon):
        keys["network.sync"] = "beacon" if bursts.has_beacon else "shared"
    elif not bursts.is_regular and flowgraph.network.sync != "burst":
        keys["network.sync"] = "burst"
    if bursts.of_separate_radios and not flowgraph.network.separate_destinations:
        keys["network.separate_destinations"] = True
    if bursts.pilots != layout.pilots:
        keys["frame.pilots"] = bursts.pilots
    return keys


def _guard(bursts: Bursts, layout: Layout, symbols: int) -> int:
    """What is left of a measured slot by a frame of so many `symbols`."""
    beacon = BEACON_SYMBOLS + layout.pulse.span if bursts.has_beacon else 0
    burst = bursts.pilots + PILOT_GAP_SYMBOLS + layout.preamble + symbols
    return round(bursts.spacing) - beacon - burst - layout.pulse.span


def _length_keys(bursts: Bursts, layout: Layout) -> Iterator[dict[str, Any]]:
    """Each length is measured to a symbol or two, so those that change fewest keys come first."""
    has_spacing = len(bursts) >= _LEAST_BURSTS
    tolerance = 1 if not has_spacing or bursts.is_regular else _JITTER * _slot_symbols(layout)

    def keys_for(training: int, symbols: int) -> dict[str, Any]:
        keys = {"training": training, "symbols": symbols}
        if (more := training - layout.training) == symbols - layout.symbols:
            keys = {"preamble": layout.preamble + more}  # It comes to the same on the air.
        if (
            has_spacing
            and abs((guard := _guard(bursts, layout, symbols)) - layout.guard) >= tolerance
        ):
            keys["guard"] = guard
        return {f"frame.{key}": n for key, n in keys.items() if n != getattr(layout, key)}

    errors = itertools.product((0, -1, -2, -3, 1), (0, -1, 1, -2, 2))
    ranked = sorted(
        (2 * len(keys) + (abs(a) + abs(b)) / 2, index, keys)
        for index, (a, b) in enumerate(errors)
        for keys in [
            keys_for(bursts.known - layout.preamble + a, bursts.length - layout.preamble + b)
        ]
    )
    return (keys for *_, keys in ranked[:_LENGTHS_TRIED])


def _bundled(bursts: Bursts, flowgraph: Flowgraph, typed: dict[str, Any]) -> Iterator[Candidate]:
    """The user's overrides are kept, since the remedy is added to the same command."""
    fitting: dict[Layout, tuple[float, Flowgraph]] = {}
    for name, path in bundled_flowgraphs().items():
        own = build(read_toml(path), {}, name, quiet=True)
        if not (other := changed(own, typed)) or len(bursts) < _LEAST_BURSTS:
            continue
        layout = other.layout
        tolerance = 1 if bursts.is_regular else _JITTER * _slot_symbols(layout)
        is_alike = (layout.num_sources, layout.num_hops, layout.num_antennas) == (
            bursts.num_sources,
            1 + len(bursts.relay_groups),
            flowgraph.network.destinations,
        )
        if is_alike and abs(_slot_symbols(layout) - bursts.spacing) < tolerance:
            # Of those with one layout, the plainest: the one that has no receiver of its own.
            rank: float = abs(sum(layout.relay_groups) - sum(bursts.relay_groups))
            rank += 0.1 * (layout.coded != flowgraph.layout.coded)
            rank += 0.01 * (own.channel.fading != "block" or own.channel.delays_s is not None)
            if layout not in fitting or rank < fitting[layout][0]:
                fitting[layout] = rank, other
    for _, other in sorted(fitting.values(), key=lambda pair: pair[0])[:3]:
        network = other.network
        text = (
            f"{_MISMATCH}, which has {network.sources} source(s) and {len(network.relays)} "
            f"group(s) of relays, and fits the bundled {other.name}"
        )
        yield Candidate(other, Finding("flowgraph", text, remedy={"flowgraph": other.name}))


def plainly_differs(bursts: Bursts, layout: Layout) -> bool:
    """Whether the bursts are another network's, though some of their frames may be delivered."""
    if len(bursts) < _LEAST_BURSTS or bursts.snr_db < _CLEAR_SNR_DB:
        return False
    has_more = (
        bursts.num_sources > layout.num_sources or len(bursts.relay_groups) >= layout.num_hops
    )
    slots = bursts.spacing / _slot_symbols(layout)
    is_off_grid = bursts.is_regular and abs(slots - max(1, round(slots))) > _OFF_GRID
    return has_more or is_off_grid or _looks_squelched(bursts, layout)


def unexplained(bursts: Bursts) -> Finding:
    """For bursts that plainly differ, where no candidate works."""
    text = (
        f"{_MISMATCH}, which has {bursts.num_sources} source(s), {len(bursts.relay_groups)} "
        f"group(s) of relays, and a burst every {bursts.spacing:.0f} symbols"
    )
    figures = {"burst_spacing_symbols": round(bursts.spacing, 1)}
    return Finding("flowgraph", text, figures, advice="use the sender's flowgraph")
