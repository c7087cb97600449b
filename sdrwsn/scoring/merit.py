"""The figures of merit of a run or of a sweep's point. docs/merit.md defines them."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any, TypeAlias

import msgspec
import numpy as np

from sdrwsn._types import Array
from sdrwsn.config.flowgraph import Flowgraph
from sdrwsn.nodes.base import NodeResult
from sdrwsn.nodes.energy import Spending
from sdrwsn.scoring.intervals import Estimate, clustered_rate, clustered_ratio, normal_ratio

Columns: TypeAlias = Mapping[str, Array]
"""Counts by name, with an entry for each independent batch. What is not known is absent."""

# Scoring counts half the bits of a missed frame as wrong, as guessing would leave them.
LOST_FRAME_BER = 0.5
# The first zero of J0(2 pi x): Clarke fading is uncorrelated this many Doppler cycles later.
_COHERENCE_DOPPLER_CYCLES = 0.383


@dataclass(kw_only=True)
class Merit:
    """Each figure has the ends of its 95% interval. One that cannot be known is None."""

    outage: float | None = None
    outage_low: float | None = None
    outage_high: float | None = None
    goodput_bps: float | None = None
    goodput_bps_low: float | None = None
    goodput_bps_high: float | None = None
    energy_per_bit: float | None = None
    energy_per_bit_low: float | None = None
    energy_per_bit_high: float | None = None
    nmse: float | None = None
    nmse_low: float | None = None
    nmse_high: float | None = None
    operations_per_symbol: float | None = None
    operations_per_symbol_low: float | None = None
    operations_per_symbol_high: float | None = None


def field_names(result: Merit) -> list[str]:
    """With the result's own fields before those that it inherits."""
    return [field.name for field in sorted(fields(result), key=lambda f: f.kw_only is True)]


def totals_of(columns: Columns) -> dict[str, float]:
    return {name: float(column.sum()) for name, column in columns.items()}


def estimate_figures(
    columns: Columns, flowgraph: Flowgraph, frames_lost_together: float
) -> dict[str, Any]:
    """Every figure that `columns` allow, as a result's fields.

    `frames_lost_together` is how many frames in a row one unlucky draw can ruin.
    """
    layout, frames = flowgraph.layout, columns["frames"]
    if not frames.any():
        return {}

    def known(*names: str) -> bool:
        """Whether all were counted, and the last, which divides, is not zero."""
        return all(name in columns for name in names) and bool(columns[names[-1]].any())

    def rate(events: Array, trials: Array, worst_rate: float = 1.0) -> Estimate:
        cluster_share = min(frames_lost_together / frames.sum(), 1)
        return clustered_rate(events, trials, cluster_share * trials.sum(), worst_rate)

    figures: dict[str, Estimate] = {}
    if known("bit_errors", "bits"):
        figures["ber"] = rate(columns["bit_errors"], columns["bits"], LOST_FRAME_BER)
    if known("frames_sent"):
        figures["fer"] = rate(columns["frames_sent"] - columns["frames_ok"], columns["frames_sent"])
    if known("outages", "frames_sent"):
        figures["outage"] = rate(columns["outages"], columns["frames_sent"])
    if known("symbols_offered"):
        figures["update_rate"] = rate(columns["updates"], columns["symbols_offered"])
    if known("operations", "symbols_offered"):
        operations = clustered_ratio(columns["operations"], columns["symbols_offered"])
        figures["operations_per_symbol"] = operations
    if known("error_energy", "channel_energy"):
        figures["nmse"] = clustered_ratio(columns["error_energy"], columns["channel_energy"])

    most_bits = 8 * layout.payload_bytes * layout.num_sources
    share = rate(columns["bits_delivered"], most_bits * frames)
    bits_per_frame = share.times(most_bits)
    figures["goodput_bps"] = bits_per_frame.times(_frames_per_second(flowgraph))
    if "energy" in columns:
        energy_per_frame = clustered_ratio(columns["energy"], frames)
        figures["energy_per_bit"] = energy_per_frame.over(bits_per_frame)
    return _as_fields(figures)


def spending_of(nodes: Sequence[NodeResult], flowgraph: Flowgraph, num_frames: float) -> Spending:
    """Nodes tell only the sum of their bursts' energies, and of the squares."""
    count = max(num_frames, 1)
    # Deviations are added, not variances, since one fade can move several nodes together.
    deviation = sum(
        math.sqrt(max(0.0, node.energy_squares - node.energy**2 / count)) for node in nodes
    )
    deviation *= math.sqrt(min(coherence_frames(flowgraph), count))
    return Spending(*normal_ratio(sum(node.energy for node in nodes), deviation, count))


def add_energy_per_bit(result: Merit, spending: Spending, flowgraph: Flowgraph) -> None:
    if not (most := result.goodput_bps_high):
        return
    goodput = Estimate(result.goodput_bps or 0, result.goodput_bps_low or 0, most)
    energy_per_frame = Estimate(*msgspec.structs.astuple(spending))
    per_bit = energy_per_frame.times(_frames_per_second(flowgraph)).over(goodput)
    for name, value in _as_fields({"energy_per_bit": per_bit}).items():
        setattr(result, name, value)


def coherence_frames(flowgraph: Flowgraph) -> float:
    """For how many frames the emulator's fading stays alike: a whole number, or infinity."""
    channel = flowgraph.channel
    if channel.fading != "clarke":
        return 1
    cycle_symbols = flowgraph.layout.cycle_samples / flowgraph.frame.samples_per_symbol
    doppler_per_frame = channel.doppler * cycle_symbols
    return np.ceil(_COHERENCE_DOPPLER_CYCLES / doppler_per_frame) if channel.doppler else math.inf


def _frames_per_second(flowgraph: Flowgraph) -> float:
    return flowgraph.radio.sample_rate_hz / flowgraph.layout.cycle_samples


def _as_fields(figures: Mapping[str, Estimate]) -> dict[str, float | None]:
    """JSON has no infinity, so what is unbounded is None too."""
    return {
        name + end: float(value) if math.isfinite(value) else None
        for name, estimate in figures.items()
        for end, value in zip(("", "_low", "_high"), estimate, strict=True)
    }
