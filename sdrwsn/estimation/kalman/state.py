"""What the filter remembers, in the form that its plain and compiled recursions both take."""

from typing import NamedTuple

import numpy as np

from sdrwsn._types import Array

# The slots of `State.scalars`.
(
    BOUND,
    FIXED_BOUND,  # NaN if the bound follows the noise.
    MAX_RATE,
    MOST_SIGMAS,  # The bound's limits, as quantiles of a normal law.
    LEAST_SIGMAS,
    SURPLUS,  # Updates made beyond MAX_RATE, and not yet made up for.
    OMEGA,  # The rms Doppler shift, in radians per symbol.
    SLOPE_POWER,  # Whitened, on a mean output, and summed over the inputs.
    NUM_REVIEWS,  # How many the powers are a mean of.
    NUM_RESIDUALS,  # How many the noise is a mean of.
    UNTIL_REVIEW,
    WEIGHT,  # Of the errors since the last review.
    AGE,  # Symbols since the estimate was last found to be off.
) = range(13)
NUM_SCALARS = 13


class State(NamedTuple):
    """For M outputs and N inputs. Whatever dtype the user works in, this is in double precision."""

    x: Array
    """(M, 2N): the channel, and beside it the slope per symbol."""
    p: Array
    """(2N, 2N): the covariance of the error in a row of `x`, in units of that row's noise."""
    noise: Array
    """(M, M): the noise's covariance."""
    whitener: Array
    powers: Array
    """(N,): each input's whitened channel power, on a mean output."""
    scatter: Array
    """(M, M): the weighted sum of e e^H since the last review."""
    correlation: Array
    """(M, N): a fading sum of whitened errors times conj(s). A sound estimate leaves only noise."""
    spread: Array
    """(N,): the variance that noise gives each column of `correlation`."""
    excitation: Array
    """(N,): the same fading sum of |s|^2."""
    scalars: Array

    @classmethod
    def blank(cls, num_outputs: int, num_inputs: int) -> "State":
        return cls(
            x=np.zeros((num_outputs, 2 * num_inputs), complex),
            p=np.zeros((2 * num_inputs, 2 * num_inputs), complex),
            noise=np.zeros((num_outputs, num_outputs), complex),
            whitener=np.eye(num_outputs, dtype=complex),
            powers=np.zeros(num_inputs),
            scatter=np.zeros((num_outputs, num_outputs), complex),
            correlation=np.zeros((num_outputs, num_inputs), complex),
            spread=np.zeros(num_inputs),
            excitation=np.zeros(num_inputs),
            scalars=np.zeros(NUM_SCALARS),
        )


class Trail(NamedTuple):
    """A row for each symbol offered. The last three have none unless a smoother is to follow."""

    updated: Array
    error_norms: Array
    channels: Array
    """As they stood before each symbol."""
    covariances: Array
    """Likewise, the first N columns of P."""
    omegas: Array

    @classmethod
    def blank(cls, length: int, shape: tuple[int, int], *, smoothing: bool = False) -> "Trail":
        kept, num_inputs = length if smoothing else 0, shape[1]
        return cls(
            np.zeros(length, bool),
            np.zeros(length),
            np.empty((kept, *shape), complex),
            np.empty((kept, 2 * num_inputs, num_inputs), complex),
            np.empty(kept),
        )
