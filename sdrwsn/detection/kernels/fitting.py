"""`estimation.fit`, compiled. Here symbols have a column each."""

from typing import NamedTuple

import numpy as np

from sdrwsn._jit import part
from sdrwsn._types import Array
from sdrwsn.detection.kernels.algebra import add_product, energies, factors, inner, inverse, product
from sdrwsn.estimation.fit import LOADING, Noise


class Fit(NamedTuple):
    sent: Array
    """The symbols, turned by the sources' offsets."""
    received: Array
    """The branches, with the radios' offsets removed."""
    channel: Array
    gram_inverse: Array
    residual: Array
    noise: Noise


@part
def least_squares(sent: Array, received: Array) -> tuple[Array, Array]:
    gram_inverse = inverse(inner(sent, sent))
    return product(inner(received, sent), gram_inverse), gram_inverse


@part
def noise_of(residual: Array, freedom: int) -> Noise:
    covariance = inner(residual, residual)
    for row in range(len(covariance)):
        for column in range(row + 1):
            covariance[row, column] *= 1 / freedom
        covariance[row, row] += LOADING
    whitener, cholesky = factors(covariance)
    return Noise(whitener, cholesky)


@part
def fit(sent: Array, received: Array) -> Fit:
    channel, gram_inverse = least_squares(sent, received)
    residual = received.copy()
    add_product(residual, -1.0, channel, sent)
    noise = noise_of(residual, sent.shape[1] - len(sent))
    return Fit(sent, received, channel, gram_inverse, residual, noise)


@part
def turn_directions(
    channel: Array, whitener: Array, radio_of_branch: Array, num_radios: int
) -> Array:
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


@part
def strengths(channel: Array, noise: Noise, radio_of_branch: Array, num_radios: int) -> Array:
    return energies(turn_directions(channel, noise.whitener, radio_of_branch, num_radios))
