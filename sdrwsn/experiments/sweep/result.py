"""What a sweep reports. The fields are described in docs/sweeps.md."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any

from sdrwsn.experiments.sweep.batch import Counts
from sdrwsn.experiments.sweep.intervals import CONFIDENCE, Estimate, clustered_rate
from sdrwsn.experiments.sweep.plan import Point

RESULT_VERSION = 1
# Scoring counts half the bits of a missed frame as wrong, as guessing would leave them.
_LOST_FRAME_BER = 0.5


@dataclass
class PointResult:
    """One point of the grid. `frames` is per source; the other counts are summed over sources."""

    settings: dict[str, Any]
    ber: float
    ber_low: float
    ber_high: float
    fer: float
    fer_low: float
    fer_high: float
    update_rate: float | None
    update_rate_low: float | None
    update_rate_high: float | None
    frames: int
    frames_sent: int
    frames_detected: int
    frames_ok: int
    bits: int
    bit_errors: int
    precise: bool
    """Whether the BER's interval is as narrow as was asked."""


@dataclass
class SweepResult:
    """The outcome of `sweep`. In `points`, the last key of the grid changes fastest."""

    flowgraph: str
    level: str
    seed: int
    batch_frames: int
    precision: float
    points: list[PointResult]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {"version": RESULT_VERSION, "confidence": CONFIDENCE} | asdict(self)


def summarise(point: Point, batches: Sequence[Counts], precision: float) -> PointResult:
    def column(name: str) -> list[int]:
        return [getattr(batch, name) for batch in batches]

    frames = sum(column("frames"))

    def estimate(events: list[int], trials: list[int], worst_rate: float = 1.0) -> Estimate:
        cluster_trials = point.frames_lost_together * sum(trials) / frames
        return clustered_rate(events, trials, cluster_trials, worst_rate)

    ber = estimate(column("bit_errors"), column("bits"), _LOST_FRAME_BER)
    fer = estimate([b.frames_sent - b.frames_ok for b in batches], column("frames_sent"))
    offered = column("symbols_offered")
    updates = estimate(column("updates"), offered) if any(offered) else None
    return PointResult(
        point.settings,
        *ber,
        *fer,
        update_rate=updates.rate if updates else None,
        update_rate_low=updates.low if updates else None,
        update_rate_high=updates.high if updates else None,
        frames=frames,
        frames_sent=sum(column("frames_sent")),
        frames_detected=sum(column("frames_detected")),
        frames_ok=sum(column("frames_ok")),
        bits=sum(column("bits")),
        bit_errors=sum(column("bit_errors")),
        precise=(ber.high - ber.low) / 2 < precision * ber.rate,
    )
