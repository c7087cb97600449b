"""The filter as an estimator on arrays."""

import copy
import math

import numpy as np
from numpy.typing import ArrayLike, DTypeLike
from scipy.special import ndtri

from sdrwsn._checks import check_count, check_number
from sdrwsn._errors import InputError
from sdrwsn._types import Array
from sdrwsn.estimation.base import CheckedEstimator, Smoothed
from sdrwsn.estimation.bounds import AutoBound
from sdrwsn.estimation.kalman import acquisition, kernels, recursion, state as slots
from sdrwsn.estimation.kalman.state import State, Trail

# As `receiver.noise_probability` is by default: a still channel needs next to no updates.
_STILL_BOUND = AutoBound(noise_probability=0.003)
# A variance that is given weighs as much as one measured on a frame's usual known symbols.
_GIVEN_RESIDUALS = 128


class SMKalman(CheckedEstimator):
    """Set-membership Kalman filter: tracks each entry of H, and its slope S, through fast fading.

    Symbols must come one for each symbol time; a row of zeros in `sent` only lets time pass. With
    X = [H S], u = [s 0] and e = r - H s, and only where |e| > bound:

        k = u^H P / (1 + u^H P u),    X += e k,    P -= P u k.

    Then, at every symbol, H += S and S *= 1 - 0.6 w, and P moves likewise. Each slope's variance
    grows by w^3 times the SNR of its input. The filter measures w^2 = |S|^2 / |H|^2 itself, and
    follows the noise's covariance from all its errors. H has shape (num_outputs, num_inputs), and
    P (2 num_inputs, 2 num_inputs). `channel` is the prediction for the next symbol.

    `bound` is a number, or an `AutoBound`. With the latter, which is the default, noise passes the
    bound with `noise_probability` (0.003) while the estimate is sure, and more often as it grows
    unsure, up to `max_update_rate`. If the `noise_variance` on one output is not given, the first
    2 num_outputs + 32 symbols or so all update while it is measured. `dtype` is that of input and
    output; the state is in double precision.

    >>> rng = np.random.default_rng(0)
    >>> sent = rng.choice([-1, 1], (3000, 1))
    >>> channel = np.exp(2j * np.pi * 1e-3 * np.arange(3001))
    >>> noise = rng.normal(0, 0.02, (3000, 2)).view(complex)
    >>> estimator = SMKalman(num_outputs=1, num_inputs=1)
    >>> _ = estimator.update(sent, channel[:-1, None] * sent + noise)
    >>> bool(abs(estimator.channel[0, 0] - channel[-1]) < 0.03)
    True
    >>> round(estimator.doppler, 3), round(estimator.update_rate, 1)
    (0.001, 0.3)
    """

    needs_every_symbol = True
    _run, _smooth = staticmethod(kernels.run), staticmethod(kernels.smooth)

    def __init__(
        self,
        num_outputs: int,
        num_inputs: int,
        bound: float | AutoBound | None = None,
        *,
        noise_variance: float | None = None,
        max_update_rate: float = 0.28,
        dtype: DTypeLike = complex,
    ) -> None:
        rule = _STILL_BOUND if bound is None else bound
        self._bound_rule = rule if isinstance(rule, AutoBound) else check_number("bound", rule, 0)
        if noise_variance is not None:
            limits = recursion.LEAST_ENERGY, recursion.LARGEST**2
            noise_variance = check_number("noise_variance", noise_variance, *limits)
        self._noise_variance = noise_variance
        self._max_rate = check_number("max_update_rate", max_update_rate, 0, 1, above=True)
        super().__init__(num_outputs, num_inputs, dtype)

    @property
    def channel(self) -> Array:  # type: ignore[override]
        return self._state.x[:, : self.num_inputs].astype(self.dtype)

    @property
    def slope(self) -> Array:
        """How much `channel` is expected to change in one symbol."""
        return self._state.x[:, self.num_inputs :].astype(self.dtype)

    @property
    def doppler(self) -> float:
        """The rms Doppler shift, in cycles per symbol. At 10 dB it reads about a quarter low.

        For one link in Clarke fading, the rms is 0.71 of the greatest shift.
        """
        return float(self._state.scalars[slots.OMEGA]) / (2 * math.pi)

    @property
    def bound(self) -> float:  # type: ignore[override]
        """The bound on the error's norm that the next symbol will meet."""
        return float(self._state.scalars[slots.BOUND])

    @property
    def whitener(self) -> Array:  # type: ignore[override]
        """L^-1, for the noise's present covariance L L^H. It is in double precision."""
        return self._state.whitener.copy()

    def acquire(self, sent: ArrayLike, received: ArrayLike) -> None:
        """Start again from known symbols, more than 2 num_inputs, which end where `update` begins.

        They give the channel, its slope, the Doppler shift and the noise, in place of any guess.
        Like a guess, they count towards no `update_rate`.
        """
        inputs, outputs = self._in_double(*self._pair(sent, received))
        if len(inputs) <= 2 * self.num_inputs:
            raise InputError(
                f"acquiring needs at least {2 * self.num_inputs + 1} symbols, not {len(inputs)}"
            )
        self.reset()
        acquisition.acquire(self._state, inputs, outputs, self._run)

    def smooth(self, sent: ArrayLike, received: ArrayLike, num_known: int) -> Smoothed:
        """Go through a whole frame forwards and then backwards. The estimator stays as it is.

        It acquires from the first `num_known` symbols, and gives a row for each of the others.
        Backwards too, only symbols beyond the bound have a say in the channel.
        """
        inputs, outputs = self._in_double(*self._pair(sent, received))
        check_count("num_known", num_known, 2 * self.num_inputs + 1, len(inputs) - 1)
        fresh = copy.copy(self)
        fresh.acquire(inputs[:num_known], outputs[:num_known])
        state, inputs, outputs = fresh._state, inputs[num_known:], outputs[num_known:]
        trail = Trail.blank(len(inputs), (self.num_outputs, self.num_inputs), smoothing=True)
        self._run(state, inputs, outputs, trail)
        self._smooth(trail, inputs, outputs)
        return Smoothed(trail.channels.astype(self.dtype, copy=False), trail.updated)

    def _start(self, channel: Array | None, covariance: Array | None) -> None:
        size, state = self.num_inputs, State.blank(self.num_outputs, self.num_inputs)
        if channel is not None:
            state.x[:, :size] = _within_range("channel", channel)
        if covariance is not None:
            state.p[:size, :size] = _positive(_within_range("covariance", covariance))
        elif channel is not None and channel.any():  # A bare guess weighs as much as one symbol.
            state.p[:size, :size] = np.eye(size)
        else:  # The first symbol brings this down to what suits its scale.
            state.p[:size, :size] = np.eye(size) / recursion.LEAST_ENERGY
        v, rule = state.scalars, self._bound_rule
        v[slots.UNTIL_REVIEW], v[slots.AGE] = recursion.REVIEW_SYMBOLS, recursion.LEAST_AGE
        if isinstance(rule, AutoBound):
            v[slots.FIXED_BOUND] = math.nan
            v[slots.MAX_RATE] = max(self._max_rate, rule.noise_probability)
            v[slots.MOST_SIGMAS] = -ndtri(rule.noise_probability)
            v[slots.LEAST_SIGMAS] = -ndtri(v[slots.MAX_RATE])
        else:
            v[slots.FIXED_BOUND] = rule
        if self._noise_variance is not None:
            np.fill_diagonal(state.noise, self._noise_variance)
            np.fill_diagonal(state.whitener, self._noise_variance**-0.5)
            least = recursion.least_residuals(self.num_outputs)
            v[slots.NUM_RESIDUALS] = max(_GIVEN_RESIDUALS, least)
        recursion.set_bound(state, state.p.trace().real)
        self._state = state

    def _update(self, sent: Array, received: Array) -> Array:
        return self._offer(sent, received).updated

    def _offer(self, sent: Array, received: Array) -> Trail:
        trail = Trail.blank(len(sent), (self.num_outputs, self.num_inputs))
        self._run(self._state, *self._in_double(sent, received), trail)
        return trail

    def _in_double(self, sent: Array, received: Array) -> tuple[Array, Array]:
        return _within_range("sent", sent), _within_range("received", received)


def _within_range(name: str, rows: Array) -> Array:
    rows = np.ascontiguousarray(rows, complex)
    usable = abs(rows.view(float)) <= recursion.LARGEST
    if not usable.all():
        raise InputError(
            f"{name} holds NaN, infinity or a value beyond {recursion.LARGEST:g} in row "
            f"{usable.all(axis=1).argmin()}"
        )
    return rows


def _positive(covariance: Array) -> Array:
    """The nearest Hermitian matrix with no negative eigenvalue, if only rounding lies between."""
    values, vectors = np.linalg.eigh(covariance)
    nearest = vectors * np.maximum(values, 0) @ vectors.conj().T
    if abs(nearest - covariance).max() > 1e-4 * abs(covariance).max():
        raise InputError("covariance must be Hermitian and positive semidefinite")
    return nearest
