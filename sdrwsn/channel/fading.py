"""Fading of the links from one transmitter to several listeners, as pure functions of time."""

import math
from abc import ABC, abstractmethod

import numpy as np

from sdrwsn._draws import draw_complex_normals, draw_uniform
from sdrwsn._types import Array

# Drawing ahead is about four times as fast as a cycle at a time, and gives the same values.
_CYCLES_PER_DRAW = 32
# Enough to keep the autocorrelation within 0.003 of J0 over three Doppler cycles.
_CLARKE_PATHS = 32
# A straight line over this much of a Doppler cycle stays within -66 dB of the curve.
_DOPPLER_CYCLES_PER_KNOT = 0.01
# Knots need not fall on a trace's rows, so they are close enough to cut its corners only a little.
_KNOTS_PER_ROW = 16


class Fading(ABC):
    knot_samples = math.inf
    """Gains this far apart may be joined by straight lines."""

    @abstractmethod
    def gains(self, times: Array, cycle: int) -> Array:
        """(times, listeners), for sample `times` within a burst that lies in `cycle`."""

    def gains_ahead(self, cycle: int) -> Array:
        """(cycles, listeners), from `cycle` on, for gains that stand still within a cycle."""
        cycles = range(cycle, cycle + _CYCLES_PER_DRAW)
        return np.concatenate([self.gains(np.zeros(1), each) for each in cycles])


class NoFading(Fading):
    """Unit gains. Their phases differ, or several sources could never be told apart."""

    def __init__(self, label: str, num_listeners: int) -> None:
        self._gains = np.exp(2j * np.pi * draw_uniform(label, num_listeners))

    def gains(self, times: Array, cycle: int) -> Array:
        return np.tile(self._gains, (len(times), 1))


class BlockFading(Fading):
    """CN(0, 1), drawn afresh for each cycle."""

    def __init__(self, label: str, num_listeners: int) -> None:
        self._label, self._num_listeners = label, num_listeners
        self._first_cycle, self._drawn = 0, np.zeros((0, num_listeners), complex)

    def gains(self, times: Array, cycle: int) -> Array:
        if not 0 <= cycle - self._first_cycle < len(self._drawn):
            self._first_cycle, self._drawn = cycle, self.gains_ahead(cycle)
        return self._drawn[cycle - self._first_cycle, None].repeat(len(times), axis=0)

    def gains_ahead(self, cycle: int) -> Array:
        labels = [f"{self._label}/{cycle + ahead}" for ahead in range(_CYCLES_PER_DRAW)]
        return draw_complex_normals(labels, self._num_listeners)


class ClarkeFading(Fading):
    """Unit-power Rayleigh fading with autocorrelation J0(2 pi doppler lag), `doppler` per sample.

    A sum of equal paths with random phases. Their angles are spread evenly over a half circle, so
    that each link, and not only the average over links, has that power and autocorrelation.
    """

    def __init__(self, label: str, num_listeners: int, doppler: float) -> None:
        places, phases = draw_uniform(label, 2, num_listeners, _CLARKE_PATHS)
        # Places near 0 or 1/2 would pair each path with its mirror image, and flatten the law.
        angles = np.pi * (np.arange(_CLARKE_PATHS) + 0.1 + 0.3 * places) / _CLARKE_PATHS
        self._frequencies, self._phases = doppler * np.cos(angles), phases
        if doppler:
            self.knot_samples = _DOPPLER_CYCLES_PER_KNOT / doppler

    def gains(self, times: Array, cycle: int) -> Array:
        turns = times[:, None, None] * self._frequencies + self._phases
        angles = (2 * np.pi * (turns - np.floor(turns))).astype(np.float32)
        return (np.cos(angles).sum(axis=2) + 1j * np.sin(angles).sum(axis=2)) / _CLARKE_PATHS**0.5


class RicianFading(Fading):
    """sqrt(K / (K + 1)) exp(j phase) + sqrt(1 / (K + 1)) `scattered`, with a K for each listener.

    The line of sight stands still, as between fixed nodes among moving scatterers.
    """

    def __init__(self, label: str, scattered: Fading, k_factors: Array) -> None:
        self._scattered, self.knot_samples = scattered, scattered.knot_samples
        phases = np.exp(2j * np.pi * draw_uniform(label, len(k_factors)))
        self._line_of_sight = np.sqrt(k_factors / (k_factors + 1)) * phases
        self._scattered_gains = np.sqrt(1 / (k_factors + 1))

    def gains(self, times: Array, cycle: int) -> Array:
        return self._line_of_sight + self._scattered_gains * self._scattered.gains(times, cycle)


class TraceFading(Fading):
    """Measured `rows` of shape (time, listeners), repeated when they run out.

    With `samples_per_row` they are joined by straight lines; without, each holds for one cycle.
    """

    def __init__(self, rows: Array, samples_per_row: float | None) -> None:
        self._rows, self._samples_per_row = rows, samples_per_row
        if samples_per_row:
            self.knot_samples = max(1.0, samples_per_row / _KNOTS_PER_ROW)

    def gains(self, times: Array, cycle: int) -> Array:
        if self._samples_per_row is None:
            return np.tile(self._rows[cycle % len(self._rows)], (len(times), 1))
        index, fraction = np.divmod(times / self._samples_per_row, 1)
        before, after = (self._rows.take(index.astype(int) + k, 0, mode="wrap") for k in (0, 1))
        return before + fraction[:, None] * (after - before)
