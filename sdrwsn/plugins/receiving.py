"""Users' estimators and detectors as the plain receiver takes them, with all they give checked."""

import inspect
from numbers import Real
from typing import Any

import numpy as np

from sdrwsn._types import Array
from sdrwsn.detection.detectors import MMSEDetector, SymbolDetector
from sdrwsn.detection.estimators import Guess
from sdrwsn.estimation.base import Estimator, Smoothed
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
            self.needs_every_symbol = bool(getattr(self._inner, "needs_every_symbol", False))
        self._read()

    def acquire(self, sent: Array, received: Array) -> None:
        with self._part.running("running acquire"):
            if callable(acquire := getattr(self._inner, "acquire", None)):
                acquire(*self._copies(sent, received))
        self._read()

    def update(self, sent: Array, received: Array) -> Array | None:
        try:
            updated = self._inner.update(*self._copies(sent, received))
        except (Exception, SystemExit) as error:
            raise self._part.failure(error, "running update") from error
        self._read()
        return self._flags(updated, len(sent), "update")

    def smooth(self, sent: Array, received: Array, num_known: int) -> Smoothed | None:
        with self._part.running("running smooth"):
            smooth = getattr(self._inner, "smooth", None)
            given = smooth(*self._copies(sent, received), num_known) if callable(smooth) else None
        if given is None:
            return None
        if not isinstance(given, tuple | list) or len(given) != 2:
            raise self._part.mistake(
                f"returned {type(given).__name__} from smooth, not (channels, updated)"
            )
        length = len(sent) - num_known
        channels = self._channels(given[0], "smoothed channels", length)
        return Smoothed(channels, self._flags(given[1], length, "smooth"))

    def _copies(self, sent: Array, received: Array) -> tuple[Array, Array]:
        if self._within:
            return self._padded(sent, 1), self._padded(received, 0)
        return sent.copy(), received.copy()

    def _flags(self, updated: Any, length: int, method: str) -> Array:
        if updated is None:
            return np.ones(length, bool)
        flags = np.asarray(updated, object).ravel()
        if len(flags) != length or not all(flag in (False, True) for flag in flags):
            raise self._part.mistake(
                f"returned {type(updated).__name__} of shape {np.shape(updated)} from {method}; "
                f"return a boolean for each of its {length} symbol(s), or None for all"
            )
        return flags.astype(bool)

    def _channels(self, given: object, what: str, *length: int) -> Array:
        meaning = "(n, num_outputs, num_inputs)" if length else "(num_outputs, num_inputs)"
        channels = self._part.numbers(given, what, (*length, *self._shape), meaning)
        within = self._within
        return channels[..., within.branches[:, None], within.sources] if within else channels

    def _whitener(self, given: Any) -> Array:
        """Outputs that are given zeros have no noise, so their entries may be huge."""
        size, within = self._shape[0], self._within
        if within and np.shape(given) == (size, size):
            size = len(within.branches)
            given = np.asarray(given)[np.ix_(within.branches, within.branches)]
        return self._part.numbers(given, "whitener", (size, size), "(num_outputs, num_outputs)")

    def _read(self) -> None:
        try:
            channel, bound = self._inner.channel, getattr(self._inner, "bound", None)
            whitener = getattr(self._inner, "whitener", None)
        except Exception as error:
            if isinstance(error, AttributeError) and error.name == "channel":
                raise self._part.mistake("has no attribute channel") from None
            raise self._part.failure(error, "giving its channel") from error
        self.channel = self._channels(channel, "channel")
        self.whitener = None if whitener is None else self._whitener(whitener)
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
