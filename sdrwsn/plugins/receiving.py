"""Users' estimators and detectors as the plain receiver takes them, with all they give checked."""

import inspect
from numbers import Real
from typing import Any

import numpy as np

from sdrwsn._types import Array
from sdrwsn.detection.detectors import MMSEDetector, SymbolDetector
from sdrwsn.detection.estimators import Guess
from sdrwsn.estimation.base import Estimator
from sdrwsn.phy.constellation import Constellation
from sdrwsn.plugins.part import Part
from sdrwsn.plugins.pickling import PicklesByValue
from sdrwsn.theory.updates import low_bound_advice

# The covariance of a zero guess: as RLS starts by default.
_KNOWING_NOTHING = 100.0
# Certainty may be given as infinity, which a decoder cannot sum.
_MOST_LLR = 1e12


class OwnEstimator(PicklesByValue):
    """Makes one of the user's class for each shape that frames come in.

    A frame has fewer rows or columns where a branch or source is missing. An instance has the
    whole network's `shape`, and is given zeros there.
    """

    adapts = True

    def __init__(self, part: Part, shape: tuple[int, int]) -> None:
        self._part, self._shape, self._pads = part, shape, part.is_instance
        self._made = {shape: part.make(*shape)}
        self._checked_bound = False

    def __call__(self, guess: Guess, *, from_zero: bool = False) -> Estimator:
        shape = self._shape if self._pads else guess.channel.shape
        if shape not in self._made:
            self._made[shape] = self._part.make(*shape)
        padded = shape != guess.channel.shape
        estimator = _Checked(self._part, self._made[shape], shape, guess if padded else None)
        if from_zero:
            identity = np.eye(len(guess.covariance), dtype=complex)
            estimator.start(np.zeros_like(guess.channel), _KNOWING_NOTHING * identity)
        else:
            estimator.start(guess.channel, guess.covariance)
        if estimator.bound is not None and not self._checked_bound:
            self._checked_bound = True
            if advice := low_bound_advice(estimator.bound, len(guess.channel)):
                self._part.warn(f"starts a frame with a bound of {estimator.bound:g}, {advice}")
        return estimator


class _Checked(Estimator):
    """`within` says which of the estimator's rows and columns are in use, if not all."""

    def __init__(
        self, part: Part, inner: Any, shape: tuple[int, int], within: Guess | None
    ) -> None:
        self._part, self._inner, self._shape, self._within = part, inner, shape, within

    def start(self, channel: Array, covariance: Array) -> None:
        if within := self._within:
            channel = self._padded(channel.T, 0).T
            whole = covariance.diagonal().mean() * np.eye(self._shape[1])
            whole[np.ix_(within.sources, within.sources)] = covariance
            channel, covariance = self._padded(channel, 1), whole
        with self._part.running("running reset"):
            wants = "covariance" in inspect.signature(self._inner.reset).parameters
            self._inner.reset(
                channel.copy(), **({"covariance": covariance.copy()} if wants else {})
            )
        self._read()

    def update(self, sent: Array, received: Array) -> Array | None:
        if self._within:
            sent, received = self._padded(sent, 1), self._padded(received, 0)
        try:
            updated = self._inner.update(sent.copy(), received.copy())
        except (Exception, SystemExit) as error:
            raise self._part.failure(error, "running update") from error
        self._read()
        if updated is None:
            return np.ones(len(sent), bool)
        flags = np.asarray(updated, object).ravel()
        if len(flags) != len(sent) or not all(flag in (False, True) for flag in flags):
            raise self._part.mistake(
                f"returned {type(updated).__name__} of shape {np.shape(updated)} from update; "
                f"return a boolean for each of its {len(sent)} symbol(s), or None for all"
            )
        return flags.astype(bool)

    def _read(self) -> None:
        try:
            channel, bound = self._inner.channel, getattr(self._inner, "bound", None)
        except Exception as error:
            if isinstance(error, AttributeError) and error.name == "channel":
                raise self._part.mistake("has no attribute channel") from None
            raise self._part.failure(error, "giving its channel") from error
        channel = self._part.numbers(channel, "channel", self._shape, "(num_outputs, num_inputs)")
        within = self._within
        self.channel = channel[np.ix_(within.branches, within.sources)] if within else channel
        self.bound = float(bound) if isinstance(bound, Real) else None
        if self.bound != self.bound:
            raise self._part.mistake("gave NaN as its bound")

    def _padded(self, rows: Array, axis: int) -> Array:
        """`rows`, widened to all the estimator's outputs (`axis` 0) or inputs (1)."""
        assert self._within
        wide = np.zeros((len(rows), self._shape[axis]), complex)
        wide[:, self._within.sources if axis else self._within.branches] = rows
        return wide


class OwnDetector(SymbolDetector, PicklesByValue):
    def __init__(self, part: Part) -> None:
        self._part, self._inner = part, part.make()

    def detect(
        self, channel: Array, received: Array, constellation: Constellation
    ) -> tuple[Array, ...]:
        part, shape = self._part, (len(received), channel.shape[1])
        try:
            given = self._inner.detect(channel.copy(), received.copy(), constellation)
        except (Exception, SystemExit) as error:
            raise part.failure(error, "running detect") from error
        if not isinstance(given, tuple | list) or len(given) not in (2, 3):
            raise part.mistake(f"returned {type(given).__name__} from detect, not (symbols, llr)")
        symbols = part.numbers(given[0], "symbols", shape, "(n, sources)")
        llr = given[1]
        if isinstance(llr, np.ndarray) and llr.dtype.kind == "f":
            llr = np.clip(llr, -_MOST_LLR, _MOST_LLR)
        bits = constellation.bits_per_symbol
        llr = part.numbers(llr, "llr", (*shape, bits), "(n, sources, bits per symbol)").real
        if len(given) == 2:
            return symbols, llr, MMSEDetector().detect(channel, received, constellation)[2]
        variance = part.numbers(given[2], "variance", shape[1:], "(sources,)").real
        if not (variance > 0).all():
            raise part.mistake(f"gave a variance of {variance.min():g}; it must be above 0")
        return symbols, llr, variance
