"""A radio's one oscillator, which drives both its carrier and its sample clock."""

import math
from dataclasses import dataclass

import numpy as np

from sdrwsn._types import Array


@dataclass(frozen=True)
class Oscillator:
    """Times are in nominal samples: `true` on the world's clock, `local` on the radio's counter."""

    error: float = 0.0
    """How fast it runs, as a fraction: 1e-6 is 1 ppm."""
    start: float = 0.0
    """The true time of local sample 0."""
    carrier_offset: float = 0.0
    """In cycles per true sample."""
    phase: float = 0.0
    """In cycles, at true time 0."""

    @property
    def keeps_true_time(self) -> bool:
        return self.error == 0 and self.start == 0

    def to_true(self, local: float) -> float:
        return self.start + local / (1 + self.error)

    def to_local(self, true: float) -> float:
        return (true - self.start) * (1 + self.error)

    def phase_at(self, true: float) -> float:
        return self.phase + self.carrier_offset * true


class PhaseNoise:
    """A Wiener phase, with a Lorentzian spectrum of full width `linewidth` cycles per sample."""

    def __init__(self, linewidth: float, rng: np.random.Generator) -> None:
        self._step = math.sqrt(2 * math.pi * linewidth)
        self._rng = rng
        self._radians = 0.0

    def next(self, count: int) -> Array:
        """The next `count` values of exp(j phase)."""
        steps = self._step * self._rng.standard_normal(count)
        walk = np.cumsum(np.r_[self._radians, steps])
        self._radians = walk[-1]
        angles = walk[1:].astype(np.float32)
        return np.cos(angles) + np.complex64(1j) * np.sin(angles)
