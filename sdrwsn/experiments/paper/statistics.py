"""Means over packets, with standard errors that survive arithmetic."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sdrwsn._types import Array


@dataclass(frozen=True, eq=False)
class Estimate:
    """A statistic, and its value with each packet left out in turn (the jackknife).

    Packets are the independent unit, so errors that cluster in one are counted as such. Estimates
    from the same packets combine pairwise, which cancels the luck that they share.
    """

    value: float
    replicates: Array

    @classmethod
    def mean(cls, samples: Array) -> "Estimate":
        return cls(float(samples.mean()), (samples.sum() - samples) / (len(samples) - 1))

    @classmethod
    def exact(cls, value: float) -> "Estimate":
        return cls(value, np.array([value]))

    @property
    def standard_error(self) -> float:
        return math.sqrt((len(self.replicates) - 1) * self.replicates.var())

    def map(self, function: Callable[[Array], Array]) -> "Estimate":
        return Estimate(float(function(np.array(self.value))), function(self.replicates))

    def db(self) -> "Estimate":
        return self.map(lambda power: 10 * np.log10(power))

    def __sub__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value - other.value, self.replicates - other.replicates)

    def __truediv__(self, other: "Estimate") -> "Estimate":
        return Estimate(self.value / other.value, self.replicates / other.replicates)
