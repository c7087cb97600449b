"""What a sweep reports. The fields are described in docs/sweeps.md."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from msgspec.structs import astuple

from sdrwsn.experiments.sweep.batch import Counts
from sdrwsn.experiments.sweep.plan import Point
from sdrwsn.scoring.intervals import CONFIDENCE
from sdrwsn.scoring.merit import Merit, estimate_figures, field_names

RESULT_VERSION = 1
_TOTALS = ("frames", "frames_sent", "frames_detected", "frames_ok", "bits", "bit_errors")


@dataclass
class PointResult(Merit):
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
    _: KW_ONLY
    ber_theory: float | None = None
    """This and the rest are closed forms, where one applies."""
    fer_theory: float | None = None
    outage_theory: float | None = None
    goodput_bps_theory: float | None = None
    energy_per_bit_theory: float | None = None

    def to_dict(self) -> dict[str, Any]:
        values = asdict(self)
        return {name: values[name] for name in field_names(self)}


@dataclass
class SweepResult:
    """The outcome of `sweep`. In `points`, the last key of the grid changes fastest."""

    flowgraph: str
    level: str
    seed: int
    batch_frames: int
    precision: float
    points: list[PointResult]

    def __post_init__(self) -> None:
        self._folder: Path | None = None
        """Where it is stored, if anywhere."""

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        points = {"points": [point.to_dict() for point in self.points]}
        return {"version": RESULT_VERSION, "confidence": CONFIDENCE} | asdict(self) | points


def summarise(point: Point, batches: Sequence[Counts], precision: float) -> PointResult:
    """A figure is given only if every batch counted it."""
    counted = zip(Counts.__struct_fields__, zip(*map(astuple, batches), strict=True), strict=True)
    columns = {name: np.array(column, float) for name, column in counted if None not in column}
    columns["bits_delivered"] = 8 * point.flowgraph.layout.payload_bytes * columns["frames_ok"]
    figures: dict[str, Any] = dict.fromkeys(("update_rate", "update_rate_low", "update_rate_high"))
    figures |= estimate_figures(columns, point.flowgraph, point.frames_lost_together)
    figures |= {f"{name}_theory": value for name, value in point.theory.items()}
    totals = {name: sum(getattr(batch, name) for batch in batches) for name in _TOTALS}
    precise = (figures["ber_high"] - figures["ber_low"]) / 2 < precision * figures["ber"]
    return PointResult(point.settings, **figures, **totals, precise=precise)
