"""Least squares for the channel, and the noise's covariance from what is left."""

from typing import NamedTuple

import numpy as np

from sdrwsn._jit import part
from sdrwsn._types import Array
from sdrwsn.detection.kernels.algebra import add_product, factors, inner, inverse, product

# Keeps the covariance invertible for noise-free input, 60 dB below each branch's unit power.
_LOADING = 1e-6


class Fit(NamedTuple):
    sent: Array
    """The symbols, turned by the sources' offsets."""
    received: Array
    """The branches, with the radios' offsets removed."""
    channel: Array
    gram_inverse: Array
    residual: Array
    whitener: Array
    colourer: Array


@part
def least_squares(sent: Array, received: Array) -> tuple[Array, Array]:
    gram_inverse = inverse(inner(sent, sent))
    return product(inner(received, sent), gram_inverse), gram_inverse


@part
def whitening(residual: Array, freedom: int) -> tuple[Array, Array]:
    covariance = inner(residual, residual)
    for row in range(len(covariance)):
        for column in range(row + 1):
            covariance[row, column] *= 1 / freedom
        covariance[row, row] += _LOADING
    return factors(covariance)


@part
def fit(sent: Array, received: Array) -> Fit:
    channel, gram_inverse = least_squares(sent, received)
    residual = received.copy()
    add_product(residual, -1.0, channel, sent)
    whitener, colourer = whitening(residual, sent.shape[1] - len(sent))
    return Fit(sent, received, channel, gram_inverse, residual, whitener, colourer)


@part
def turn_directions(
    channel: Array, whitener: Array, radio_of_branch: Array, num_radios: int
) -> Array:
    """The part of the whitened channel that turns with each source, then each radio: a row each."""
    num_branches, num_sources = channel.shape
    directions = np.zeros((num_sources + num_radios, num_branches * num_sources), np.complex128)
    for row in range(num_branches):
        for branch in range(row + 1):
            for source in range(num_sources):
                term = whitener[row, branch] * channel[branch, source]
                directions[source, row * num_sources + source] += term
                directions[num_sources + radio_of_branch[branch], row * num_sources + source] += (
                    term
                )
    return directions
