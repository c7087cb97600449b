"""Least squares on known symbols: the channel, and the noise from what is left."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sdrwsn._types import Array

# Keeps the noise covariance invertible for noise-free input: 60 dB below a branch of unit power.
LOADING = 1e-6
FLAT = range(1)
"""The lags of a channel with one tap."""


class Noise(NamedTuple):
    """Noise of covariance L L^H. L^-1 makes it white, with unit variance."""

    whitener: Array
    cholesky: Array

    @classmethod
    def of(cls, residual: Array, freedom: float) -> "Noise":
        """From residuals of shape (symbols, branches), with so many degrees of `freedom`."""
        covariance = residual.T @ residual.conj() / freedom
        cholesky = np.linalg.cholesky(covariance + LOADING * np.eye(len(covariance)))
        return cls(np.linalg.inv(cholesky), cholesky)


class Fit(NamedTuple):
    """received = sent @ channel.T + residual, with a row for each symbol."""

    sent: Array
    received: Array
    channel: Array
    gram_inverse: Array
    residual: Array
    noise: Noise


def stacked(rows: Array, lags: range) -> Array:
    """Row n holds `rows[n - lag]` for each lag in turn, with zeros for what lies outside.

    With symbols stacked so, a channel of several taps is still one matrix: r = H s + noise.

    >>> stacked(np.array([[1], [2], [3]]), range(-1, 2))
    array([[2, 1, 0],
           [3, 2, 1],
           [0, 3, 2]])
    """
    padded = np.zeros((len(rows) + 2, *rows.shape[1:]), rows.dtype)
    padded[1:-1] = rows
    return padded.take(_places(len(rows), lags), axis=0, mode="clip").reshape(len(rows), -1)


@lru_cache
def _places(length: int, lags: range) -> Array:
    return np.arange(1, length + 1)[:, None] - np.arange(lags.start, lags.stop, lags.step)


def least_squares(sent: Array, received: Array) -> tuple[Array, Array]:
    """H = (sum r s^H) P, and P = (sum s s^H)^-1."""
    conjugate = sent.conj()
    gram_inverse = np.linalg.inv(sent.T @ conjugate)
    return received.T @ conjugate @ gram_inverse, gram_inverse


def fit(sent: Array, received: Array) -> Fit:
    channel, gram_inverse = least_squares(sent, received)
    residual = received - sent @ channel.T
    noise = Noise.of(residual, len(sent) - sent.shape[1])
    return Fit(sent, received, channel, gram_inverse, residual, noise)
