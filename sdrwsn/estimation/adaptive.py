"""The recursive estimators: the paper's SM-NLMS and BEACON, and their NLMS and RLS baselines."""

from typing import ClassVar

import numpy as np
from numpy.typing import DTypeLike

from sdrwsn._checks import check_number
from sdrwsn._types import Array
from sdrwsn.estimation import kernels
from sdrwsn.estimation.base import CheckedEstimator
from sdrwsn.estimation.bounds import AutoBound, Bound, VaryingBound
from sdrwsn.estimation.noise_meter import NoiseMeter


class Recursive(CheckedEstimator):
    """An estimator that runs in `kernels`."""

    _rule: ClassVar[int]
    _initial_p = 1.0

    @property
    def channel(self) -> Array:  # type: ignore[override]
        return self._h.copy()

    @property
    def _kernel_arguments(self) -> tuple[int, Array, Array, Array]:
        return self._rule, self._h, self._p, self._state

    def _start(self, channel: Array | None, covariance: Array | None) -> None:
        if channel is None:
            channel = np.zeros((self.num_outputs, self.num_inputs), self.dtype)
        if covariance is None:
            covariance = (self._initial_p * np.eye(self.num_inputs)).astype(self.dtype)
        self._h, self._p, self._state = channel, covariance, np.zeros(kernels.STATE_SIZE)
        self._state[kernels.H_ENERGY] = np.linalg.norm(channel) ** 2
        self._set_parameters()

    def _set_parameters(self) -> None:
        raise NotImplementedError

    def _update(self, sent: Array, received: Array) -> Array:
        updated = np.empty(len(sent), bool)
        kernels.run(*self._kernel_arguments, sent, received, updated)
        return updated

    def _update_if_finite(self, sent: Array, received: Array) -> Array:
        # Bad input shows in the errors, so a trial on copies saves a pass over the input.
        trial = self._h.copy(), self._p.copy(), self._state.copy()
        updated = np.empty(len(sent), bool)
        if not kernels.run(self._rule, *trial, sent, received, updated):
            return super()._update_if_finite(sent, received)
        self._h, self._p, self._state = trial
        return updated


class NLMS(Recursive):
    """Normalised least mean squares: H += step e s^H / (s^H s), with e = r - H s.

    H has shape (num_outputs, num_inputs); `update` takes a row of s and of r for each symbol.

    >>> estimator = NLMS(num_outputs=1, num_inputs=1, step=0.5)
    >>> _ = estimator.update(sent=[[1], [1]], received=[[4], [4]])
    >>> estimator.channel.round(6)
    array([[3.+0.j]])
    """

    _rule = kernels.NLMS

    def __init__(
        self, num_outputs: int, num_inputs: int, step: float = 0.2, *, dtype: DTypeLike = complex
    ) -> None:
        self._step = check_number("step", step, 0, 2, above=True)
        super().__init__(num_outputs, num_inputs, dtype)

    def _set_parameters(self) -> None:
        self._state[kernels.STEP] = self._step


class RLS(Recursive):
    """Recursive least squares with exponential `forgetting`, from P = I / `regularisation`.

    k = s^H P / (forgetting + s^H P s), H += e k, P = (P - P s k) / forgetting, with e = r - H s.
    H has shape (num_outputs, num_inputs), and P (num_inputs, num_inputs).

    >>> estimator = RLS(num_outputs=1, num_inputs=2)
    >>> _ = estimator.update(sent=[[1, 1], [1, -1]], received=[[5], [1]])
    >>> estimator.channel.real.round(1)
    array([[3., 2.]])
    """

    _rule = kernels.RLS

    def __init__(
        self,
        num_outputs: int,
        num_inputs: int,
        forgetting: float = 0.998,
        *,
        regularisation: float = 0.01,
        dtype: DTypeLike = complex,
    ) -> None:
        self._forgetting = check_number("forgetting", forgetting, 0.5, 1)
        self._initial_p = 1 / check_number("regularisation", regularisation, 1e-30, 1e30)
        super().__init__(num_outputs, num_inputs, dtype)

    def _set_parameters(self) -> None:
        self._state[kernels.FORGETTING] = self._forgetting


class _SetMembership(Recursive):
    def __init__(
        self,
        num_outputs: int,
        num_inputs: int,
        bound: Bound | None = None,
        *,
        dtype: DTypeLike = complex,
    ) -> None:
        if bound is not None and not isinstance(bound, AutoBound | VaryingBound):
            bound = check_number("bound", bound, 0)
        self._bound_rule = AutoBound() if bound is None else bound
        super().__init__(num_outputs, num_inputs, dtype)

    @property
    def bound(self) -> float:  # type: ignore[override]
        """The bound on the error's norm that the next symbol will meet."""
        return float(self._state[kernels.GAMMA])

    def _set_parameters(self) -> None:
        rule, state = self._bound_rule, self._state
        if isinstance(rule, AutoBound):
            self._meter = NoiseMeter(self.num_inputs, rule.noise_probability)
            self._first: tuple[Array, Array] | None = self._h.copy(), self._p.copy()
        elif isinstance(rule, VaryingBound):
            state[kernels.GAMMA], state[kernels.BETA] = rule.initial, rule.beta
            state[kernels.NOISE_WEIGHT] = rule.alpha * rule.noise_variance
        else:
            state[kernels.GAMMA] = rule

    def _update_if_finite(self, sent: Array, received: Array) -> Array:
        if isinstance(self._bound_rule, AutoBound):  # The noise meter cannot take symbols back.
            return CheckedEstimator._update_if_finite(self, sent, received)
        return super()._update_if_finite(sent, received)

    def _update(self, sent: Array, received: Array) -> Array:
        if not isinstance(self._bound_rule, AutoBound):
            return super()._update(sent, received)
        updated = np.empty(len(sent), bool)
        at = 0
        while at < len(sent):
            part = slice(at, at + self._meter.remaining)
            updated[part] = super()._update(sent[part], received[part])
            at = part.stop
            if measured := self._meter.feed(sent[part], received[part]):
                self._state[kernels.GAMMA] = measured.bound
                if self._first:  # The first window met a zero bound: go through it again.
                    self._h, self._p = self._first
                    self._first = None
                    super()._update(measured.sent, measured.received)
        return updated


class SMNLMS(_SetMembership):
    """Set-membership NLMS (the paper's eqs. 26 and 27).

    Only where |e| > bound, for e = r - H s: H += (1 - bound / |e|) e s^H / (s^H s).
    `bound` is a number, a `VaryingBound` or an `AutoBound`, which is the default.

    >>> estimator = SMNLMS(num_outputs=1, num_inputs=1, bound=0.5)
    >>> estimator.update(sent=[[1], [1]], received=[[2], [1.8]])
    array([ True, False])
    >>> estimator.channel, estimator.update_rate
    (array([[1.5+0.j]]), 0.5)
    """

    _rule = kernels.SM_NLMS


class Beacon(_SetMembership):
    """Set-membership RLS (the paper's Table I), with `bound` as for `SMNLMS`.

    Only where |e| > bound, with G = s^H P s and lambda = (|e| / bound - 1) / G:
    k = s^H P / (1 + lambda G), H += lambda e k, P -= lambda P s k. P is kept Hermitian and rescaled
    to a fixed trace, which changes no result and lets it run for ever.

    >>> estimator = Beacon(num_outputs=1, num_inputs=2, bound=0.1)
    >>> estimator.update(sent=[[1, 1], [1, -1], [1, 1]], received=[[5], [1], [4.95]])
    array([ True,  True, False])
    >>> estimator.channel.real.round(1)
    array([[2.9, 2. ]])
    """

    _rule = kernels.BEACON
