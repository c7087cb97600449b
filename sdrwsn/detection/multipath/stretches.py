"""Going through a frame's data a stretch at a time, with one equaliser for each."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sdrwsn._types import Array
from sdrwsn.detection.detectors import SymbolDetector
from sdrwsn.detection.multipath import equaliser
from sdrwsn.detection.multipath.equaliser import Equaliser
from sdrwsn.detection.multipath.model import NoiseFilter, as_matrix
from sdrwsn.detection.plain import SURE_LLR, Carriers, Steps
from sdrwsn.phy.constellation import Constellation

# The equaliser looks this far beyond a symbol's last tap. More gained nothing on three taps.
_LOOK_AHEAD = 4
PADDING = 128
"""Room on either side of the frame for the symbols that taps reach, which are zeros."""


class Pass(NamedTuple):
    """What one pass over a frame starts from."""

    branches: Array
    """Of shape (symbols, branches). They may go on beyond the data."""
    known: Array
    earlier: Array
    """The data's means from the pass before, of shape (symbols, sources); at first, zeros."""
    doubt: float
    """The variance of their error."""
    lags: range
    """Of the whitened taps."""
    carriers: Carriers


class Progress(NamedTuple):
    """What is known so far, with a row for each symbol. The last three have `PADDING`."""

    steady: Array
    """The branches, with their radios' carriers removed."""
    error_norms: Array
    trusted: Array
    """For each data symbol, whether all the decisions that its taps reach are sure."""
    means: Array
    """The symbols as sent, carriers included, as far as they are known."""
    decided: Array
    sure: Array


class Stretches(ABC):
    """Fills in `steps`, but for `bound` and `updated`, and steers the carriers as it goes.

    A symbol's `received` is the whitened vector in which its earliest tap lies.
    """

    def __init__(self, constellation: Constellation, start: Pass) -> None:
        self._constellation, self._start = constellation, start
        self._designed: tuple[Array, int, Equaliser] | None = None
        self.done = 0
        """How many data symbols have been detected."""
        branches, known, earlier = start.branches, start.known, start.earlier
        (length, count), num_known = earlier.shape, len(known)
        of_sources, of_branches = start.carriers.ahead(np.arange(-num_known, 0))
        steady = branches.astype(complex, order="C")
        steady[:num_known] /= of_branches
        padded = np.zeros((num_known + length + 2 * PADDING, count), complex)
        self.means = padded[PADDING:-PADDING]
        self.means[:num_known], self.means[num_known:] = known * of_sources, earlier
        norms, trusted, sure = np.empty(length), np.empty(length, bool), np.ones(len(padded), bool)
        self.progress = Progress(steady, norms, trusted, padded, padded.copy(), sure)
        self.steps = Steps(
            symbols=np.empty((length, count), complex),
            llr=np.empty((length, count, constellation.bits_per_symbol)),
            variance=np.empty((length, count)),
            sent=np.empty((length, len(start.lags) * count), complex),
            received=np.empty((length, branches.shape[1]), complex),
            error=np.empty((length, branches.shape[1]), complex),
            bound=np.zeros(length),
            updated=np.zeros(length, bool),
            turn=np.empty((length, count), complex),
        )

    @property
    def left(self) -> int:
        return len(self._start.earlier) - self.done

    def take(self, most: int, taps: Array, noise: NoiseFilter) -> slice:
        """Detect up to `most` symbols, for whitened `taps`. Returns which they were."""
        start, window = self._start, len(taps) + _LOOK_AHEAD
        # Where the branches end too soon, the last windows must be ever shorter.
        rows_left = len(start.branches) - len(start.known) - self.done - start.lags.start
        count = min(most, self.left, max(rows_left - window + 1, (self.left + 1) // 2))
        window = min(window, rows_left - count + 1)
        if not self._designed or self._designed[0] is not taps or self._designed[1] != window:
            self._designed = taps, window, self._design(taps, window)
        now = slice(self.done, self.done + count)
        self._detect(now, taps, noise, self._designed[2])
        self.done += count
        return now

    @abstractmethod
    def _design(self, taps: Array, window: int) -> Equaliser: ...

    @abstractmethod
    def _detect(self, now: slice, taps: Array, noise: NoiseFilter, design: Equaliser) -> None: ...


MakeStretches: TypeAlias = Callable[[Pass], Stretches]


class PlainStretches(Stretches):
    """For any detector. `fast.FastStretches` does the same, compiled."""

    def __init__(self, detector: SymbolDetector, constellation: Constellation, start: Pass) -> None:
        super().__init__(constellation, start)
        self._detector = detector

    def _design(self, taps: Array, window: int) -> Equaliser:
        return equaliser.design(taps.astype(complex), window, self._start.doubt)

    def _detect(self, now: slice, taps: Array, noise: NoiseFilter, design: Equaliser) -> None:
        branches, known, _, _, lags, carriers = self._start
        steady, error_norms, trusted, means, decided, sure = self.progress
        steps, constellation = Steps(*(field[now] for field in self.steps)), self._constellation
        at, count, width = len(known) + now.start, len(steps.sent), branches.shape[1]
        window = design.forward.shape[1] // width

        ahead = lags.start + np.arange(-noise.order, count + window - 1)
        steady[at + ahead] = branches[at + ahead] / carriers.ahead(ahead)[1]
        white = noise.apply(steady[at + ahead])
        filtered = sliding_window_view(white.ravel(), window * width)[::width] @ design.forward.T
        steps.turn[:], steps.received[:] = carriers.ahead(np.arange(count))[0], white[:count]

        own = PADDING + at + np.arange(count)
        reached = means[own[0] - design.memory : own[-1] + window]
        steps.symbols[:], steps.llr[:], steps.variance[:] = equaliser.decide(
            self._detector, constellation, design, filtered, steps.turn, reached
        )
        decided[own] = constellation.decide(steps.llr) * steps.turn
        sure[own] = abs(steps.llr).min((1, 2)) > SURE_LLR

        recent = own[:, None] - np.arange(len(taps))
        steps.sent[:], trusted[now] = decided[recent].reshape(count, -1), sure[recent].all(axis=1)
        steps.error[:] = steps.received - steps.sent @ as_matrix(taps).T
        error_norms[now] = np.linalg.norm(steps.error, axis=1)
        carriers.steer(steps, as_matrix(taps), noise.innovation, constellation)
