"""A bounded sample of what the detector did, for plots."""

from collections import deque
from typing import NamedTuple

import numpy as np

from sdrwsn._types import Array
from sdrwsn.blocks.records import Record
from sdrwsn.detection.spec import TruthSource
from sdrwsn.phy.layout import Layout

_MAX_POINTS = 512
_LAST_FRAMES = 8


class FramePoint(NamedTuple):
    time: float
    update_rate: float
    error_norm: float
    bound: float
    taps: Array
    timing: Array
    heard: Array


class History:
    """Keeps evenly spaced frames of a run of any length, and the last few whole."""

    def __init__(self, layout: Layout, sample_rate_hz: float, truth: TruthSource | None) -> None:
        self.layout, self.sample_rate_hz, self._truth = layout, sample_rate_hz, truth
        self.points: list[FramePoint] = []
        self.last_frames: deque[Record] = deque(maxlen=_LAST_FRAMES)
        self.num_frames = self.num_updates = 0
        self._stride = 1
        self._error_energies = np.zeros(layout.symbols)

    def add(self, detection: Record) -> None:
        updates = int(np.count_nonzero(detection["updated"]))
        self.num_updates += updates
        self.last_frames.append(detection)
        self._error_energies[: self.layout.training] += detection["training_error_norm"] ** 2
        self._error_energies[self.layout.training :] += detection["error_norm"] ** 2
        if self.num_frames % self._stride == 0:
            self.points.append(
                FramePoint(
                    float(detection["time"]),
                    updates / self.layout.data_symbols,
                    float(np.sqrt(np.mean(detection["error_norm"] ** 2))),
                    float(detection["bound"].mean()),
                    detection["taps"].copy(),
                    detection["timing"].copy(),
                    detection["heard"].copy(),
                )
            )
            if len(self.points) > _MAX_POINTS:
                self.points, self._stride = self.points[::2], 2 * self._stride
        self.num_frames += 1

    @property
    def update_rate(self) -> float | None:
        offered = self.num_frames * self.layout.data_symbols
        return self.num_updates / offered if offered else None

    @property
    def learning_curve(self) -> Array:
        """The mean squared whitened error per branch at each symbol; NaN where none was offered."""
        means = self._error_energies / max(self.num_frames, 1) / self.layout.num_branches
        return np.where(means > 0, means, np.nan)

    def true_taps(self, detection: Record) -> Array | None:
        return (
            self._truth.final_taps(detection["time"], detection["timing"]) if self._truth else None
        )

    def channel_errors(self) -> Array | None:
        """For each point, |estimate - truth|^2 / |truth|^2 at the end of its frame."""
        if self._truth is None:
            return None
        errors = []
        for point in self.points:
            true = self._truth.final_taps(point.time, point.timing)[..., point.heard]
            error = point.taps[..., point.heard] - true
            errors.append(np.sum(np.abs(error) ** 2) / (np.sum(np.abs(true) ** 2) + 1e-300))
        return np.array(errors)
