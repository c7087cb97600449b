"""Measuring the noise for `AutoBound`, apart from the estimate that the bound steers."""

import math
from typing import NamedTuple

import numpy as np

from sdrwsn._types import Array
from sdrwsn.theory.updates import noise_bound

_RESTS_PER_WINDOW = 7


class Measurement(NamedTuple):
    bound: float
    sent: Array
    received: Array


class NoiseMeter:
    """Fits windows of symbols: short ones back to back at first, then long ones with rests."""

    def __init__(self, num_inputs: int, probability: float) -> None:
        self._probability = probability
        self._longest = max(256, 4 * num_inputs)
        self._window = 2 * num_inputs + 12
        self._resting = False
        self._held: list[tuple[Array, Array]] = []
        self._previous = math.inf
        self.remaining = self._window
        """How many symbols `feed` may be given next."""

    def feed(self, sent: Array, received: Array) -> Measurement | None:
        """Take symbols; gives a new bound when they complete a window."""
        self.remaining -= len(sent)
        if not self._resting:
            self._held.append((sent.copy(), received.copy()))
        if self.remaining:
            return None
        measurement = None if self._resting else self._measure()
        self._resting = measurement is not None and self._window == self._longest
        if measurement:
            self._window = min(2 * self._window, self._longest)
        self.remaining = self._window * (_RESTS_PER_WINDOW if self._resting else 1)
        return measurement

    def _measure(self) -> Measurement | None:
        sent, received = (np.concatenate(parts) for parts in zip(*self._held, strict=True))
        self._held.clear()
        inputs, outputs = sent.astype(complex), received.astype(complex)
        num_heard = np.count_nonzero(outputs.any(axis=1))
        if num_heard < 0.75 * len(sent):  # Digital silence says nothing about the noise.
            return None
        fit, _, rank, _ = np.linalg.lstsq(inputs, outputs)
        residual = outputs - inputs @ fit
        freedom = num_heard - rank
        covariance = residual.T @ residual.conj() / freedom
        power = float(np.trace(covariance).real)
        bound = 0.0
        if power > 0:
            # Coloured noise behaves like white noise on fewer outputs.
            spread = np.linalg.norm(covariance / power) ** 2 - 1 / freedom
            bound = noise_bound(self._probability, power, 1 / max(spread, 1 / len(covariance)))
        # A window in which the channel jumped reads high, so a rise must be seen twice.
        lower, self._previous = min(bound, self._previous), bound
        return Measurement(lower, sent, received)
