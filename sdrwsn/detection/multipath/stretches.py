"""Going through a frame's data a stretch at a time, with one equaliser for each."""

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sdrwsn._types import Array
from sdrwsn.detection.multipath.equaliser import Decide, Equaliser, design
from sdrwsn.detection.multipath.model import NoiseFilter
from sdrwsn.detection.plain import Carriers

# The equaliser looks this far beyond a symbol's last tap. More gained nothing on three taps.
_LOOK_AHEAD = 4
# Room on either side of the frame for the symbols that taps reach, which are zeros.
_PADDING = 128


class Stretch(NamedTuple):
    symbols: Array
    llr: Array
    variance: Array
    carriers: Array
    white: Array
    """For each symbol, the whitened vector in which its earliest tap lies."""


class Stretches:
    """One pass over `branches`, of shape (symbols, branches), whose earliest tap is `first_lag`.

    They may go on beyond the `num_data` symbols. `earlier` is the data's means from the pass
    before, with an error of variance `doubt`.
    """

    def __init__(
        self,
        branches: Array,
        known: Array,
        num_data: int,
        first_lag: int,
        carriers: Carriers,
        decide: Decide,
        earlier: Array | float = 0.0,
        doubt: float = 1.0,
    ) -> None:
        self._branches, self._first_lag, self._carriers = branches, first_lag, carriers
        self._decide, self._doubt = decide, doubt
        self._designed: tuple[Array, int, Equaliser] | None = None
        self.at = len(known)
        """The next symbol."""
        of_sources, of_branches = carriers.ahead(np.arange(len(branches)) - self.at)
        self.steady = branches / of_branches
        """The branches, with their radios' carriers removed."""
        self._padded = np.zeros((self.at + num_data + 2 * _PADDING, known.shape[1]), complex)
        self.means = self._padded[_PADDING:-_PADDING]
        """The symbols as sent, carriers included, as far as they are known."""
        self.means[: self.at], self.means[self.at :] = known * of_sources[: self.at], earlier

    @property
    def left(self) -> int:
        return len(self.means) - self.at

    def take(self, most: int, taps: Array, noise: NoiseFilter) -> Stretch:
        """Detect up to `most` symbols, for whitened `taps`. The caller moves the carriers on."""
        # Where the branches end too soon, the last windows must be ever shorter.
        rows_left, window = len(self._branches) - self.at - self._first_lag, len(taps) + _LOOK_AHEAD
        count = min(most, self.left, max(rows_left - window + 1, (self.left + 1) // 2))
        window = min(window, rows_left - count + 1)
        if not self._designed or self._designed[0] is not taps or self._designed[1] != window:
            self._designed = taps, window, design(taps, window, self._doubt)
        equaliser = self._designed[2]

        first = self._first_lag - noise.order
        ahead = np.arange(first, max(count, self._first_lag + count + window - 1))
        of_sources, of_branches = self._carriers.ahead(ahead)
        rows = slice(self.at + first, self.at + self._first_lag + count + window - 1)
        self.steady[rows] = self._branches[rows] / of_branches[: rows.stop - rows.start]
        white = noise.apply(self.steady[rows])
        width = white.shape[1]
        filtered = sliding_window_view(white.ravel(), window * width)[::width] @ equaliser.forward.T

        now, turns = _PADDING + self.at, of_sources[-first : count - first]
        means = self._padded[now - equaliser.memory : now + count + window - 1]
        self.at += count
        return Stretch(*self._decide(equaliser, filtered, turns, means), turns, white[:count])
