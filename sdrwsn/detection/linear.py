"""Linear detection with a known channel and noise covariance."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from sdrwsn._errors import InputError
from sdrwsn._types import Array

# Both matter only for a channel that is singular or zero, and keep the result finite there.
LOADING, LEAST_GAIN = 1e-9, 1e-12


class LinearDetector(NamedTuple):
    """`received @ weights.T` estimates the symbols without bias, with error `variance` each."""

    weights: Array
    variance: Array


def linear_detector(
    channel: ArrayLike, noise_covariance: ArrayLike, *, zero_forcing: bool = False
) -> LinearDetector:
    """The MMSE or zero-forcing detector for r = H s + n, with unit-energy symbols s.

    `channel` has shape (..., outputs, sources) and `noise_covariance` (..., outputs, outputs).
    MMSE is (H^H C^-1 H + I)^-1 H^H C^-1 with each row scaled to unit gain; ZF leaves out the I.

    >>> linear_detector([[1.0], [1.0]], 0.5 * np.eye(2)).variance.round(3)
    array([0.25])
    """
    h, covariance = np.asarray(channel, complex), np.asarray(noise_covariance, complex)
    if h.ndim < 2 or covariance.shape[-2:] != (h.shape[-2],) * 2:
        raise InputError(f"channel {h.shape} and noise_covariance {covariance.shape} do not fit")
    try:
        matched = np.linalg.solve(covariance, h).conj().mT
        return unbiased_weights(matched, h, prior=0.0 if zero_forcing else 1.0)
    except np.linalg.LinAlgError:
        raise InputError("noise_covariance, or for zero forcing the channel, is singular") from None


def unbiased_weights(
    matched: Array, channel: Array, prior: float, *, loaded: bool = False
) -> LinearDetector:
    """(matched H + prior I)^-1 matched, with each row scaled to unit gain.

    `loaded` gives an answer for a singular channel too, as an estimate may be.
    """
    gram, identity = matched @ channel, np.eye(channel.shape[-1])
    loading = LOADING * gram.real + 1e-30 if loaded else 0.0
    inverse = np.linalg.inv(gram + (prior + loading) * identity)
    error = inverse.diagonal(0, -2, -1).real
    gain = np.maximum(1 - prior * error, LEAST_GAIN)
    return LinearDetector(inverse @ matched / gain[..., None], error / gain)
