"""The filter's start, from a frame's known symbols."""

from collections.abc import Callable

import numpy as np
from numpy.linalg import norm

from sdrwsn._types import Array
from sdrwsn.estimation.kalman import recursion
from sdrwsn.estimation.kalman.recursion import LOADING
from sdrwsn.estimation.kalman.state import (
    BOUND,
    NUM_RESIDUALS,
    NUM_REVIEWS,
    OMEGA,
    SLOPE_POWER,
    UNTIL_REVIEW,
    State,
    Trail,
)

# Slopes count only if they stand so many deviations above their own noise. One that is all noise
# does harm for the whole frame, while one that is missed shows later as a misfit.
_SLOPE_SIGMAS = 2.0


def acquire(
    state: State, sent: Array, received: Array, run: Callable[[State, Array, Array, Trail], None]
) -> None:
    """Start a `state` that knows nothing from known symbols, during which the channel may move.

    A straight line through them gives the noise and the Doppler shift. The filter then takes every
    one, since it also follows the curve that the line misses.
    """
    v, (num_outputs, size) = state.scalars, state.correlation.shape
    ramp = np.linspace(-0.5, 0.5, len(sent))[:, None]
    basis = np.hstack([sent, sent * ramp])
    gram_inverse = np.linalg.pinv(basis.T @ basis.conj(), hermitian=True)
    line = received.T @ basis.conj() @ gram_inverse
    _measure_noise(state, received - basis @ line.T, len(sent) - 2 * size, norm(received) ** 2)

    powers = np.mean(abs(state.whitener @ line) ** 2, axis=0)
    rise, by_noise = powers[size:].sum(), gram_inverse.diagonal()[size:].real.sum()
    if rise > by_noise * recursion.gamma_quantile(_SLOPE_SIGMAS, num_outputs * size):
        v[SLOPE_POWER] = (rise - by_noise) / (len(sent) - 1) ** 2
    state.powers[:], v[NUM_REVIEWS] = powers[:size], recursion.POWER_REVIEWS
    recursion.set_omega(state)
    state.p[size:, size:] = np.diag(state.powers * v[OMEGA] ** 2)

    # The noise has been measured on these symbols already, so only X and P are kept of this run.
    taking_all = State(state.x, state.p, *(field.copy() for field in state[2:]))
    taking_all.scalars[[BOUND, UNTIL_REVIEW]] = -1, len(sent) + 1
    run(taking_all, sent, received, Trail.blank(len(sent), (num_outputs, size)))
    uncertainty = np.vdot(sent, sent @ state.p[:size, :size].T).real / len(sent)
    recursion.set_bound(state, uncertainty)


def _measure_noise(state: State, residuals: Array, freedom: int, energy: float) -> None:
    """Too few residuals are made up with white ones."""
    scatter, size = residuals.T @ residuals.conj(), len(state.noise)
    missing = max(recursion.least_residuals(size) - freedom, 0)
    white = (missing / freedom * scatter.trace().real + LOADING * energy) / size
    state.noise[:] = (scatter + white * np.eye(size)) / (freedom + missing)
    state.scalars[NUM_RESIDUALS] = freedom + missing
    recursion.set_whitener(state)
