"""How far apart separate radios count the same instant: the fine step of `slips.py`."""

import math
from collections import deque
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import fft

from sdrwsn._types import Array
from sdrwsn.phy.layout import Layout

# Averages some five frames' times. Drift need only be followed to within half a cycle.
_DRIFT_GAIN = 0.2
# A frame's last symbols: enough to match weak copies, and a bound on each comparison's FFT.
_COMPARED_SYMBOLS = 512
_MOST_KEPT = 8192  # Copies for each radio, which bounds them to 32 MiB.
# Cycles between comparisons. Checking a known skew takes one FFT, and a search one for each copy.
_CHECK_CYCLES, _SEARCH_CYCLES = 2, 8
# Unrelated symbols pass this in fewer than one comparison in a million.
_SAME_FRAME = 22.0


class _Copy(NamedTuple):
    time: float
    hop: int
    symbols: Array


class Skews:
    """Follows drift by the frames' times, and slips of up to `reach` samples by what they carry.

    It goes by the samples alone, so a replay finds the same slips as the live run.
    """

    def __init__(self, layout: Layout, num_radios: int, reach: int) -> None:
        self._layout = layout
        self._reach = reach + layout.pipeline_samples + 2 * layout.cycle_samples
        self.samples = [0.0] * num_radios
        """How far each radio's count has run ahead."""
        self._recent = [deque[_Copy](maxlen=_MOST_KEPT) for _ in range(num_radios)]
        self._check_at = [-math.inf] * num_radios
        self._matched_at: list[float | None] = [None] * num_radios
        self._suspected: list[float | None] = [None] * num_radios

    @property
    def spread(self) -> float:
        return max(self.samples) - min(self.samples)

    def follow_drift(self, times: Mapping[int, float], num_open: int) -> None:
        """`times` are one frame's, by radio. `num_open` later frames were timed before this."""
        middle = sum(times.values()) / len(times)
        for radio, time in times.items():
            self.samples[radio] += _DRIFT_GAIN * (time - middle) / (1 + num_open)

    def note(self, radio: int, time: float, hop: int, symbols: Array) -> None:
        """`radio` has heard a frame that left its source at `time` by that radio's count."""
        count = min(_COMPARED_SYMBOLS, self._layout.data_symbols)
        self._recent[radio].append(_Copy(time, hop, symbols[-count:, 0].copy()))
        oldest = time - self._reach - self.spread
        for recent in self._recent:
            while recent and recent[0].time < oldest:
                recent.popleft()
        reference = next(index for index, recent in enumerate(self._recent) if recent)
        if radio != reference and time >= self._check_at[radio]:
            cycle, matched_at = self._layout.cycle_samples, self._matched_at[radio]
            if self._check(radio, reference) or matched_at is None:
                self._matched_at[radio], pause = time, float(_CHECK_CYCLES * cycle)
            else:  # Radios that hear different sources never match, and searching is dear.
                pause = max(_SEARCH_CYCLES * cycle, min((time - matched_at) / 4, self._reach))
            self._check_at[radio] = time + pause - cycle / 2

    def _check(self, radio: int, reference: int) -> bool:
        """False if nothing that the two radios heard could be matched."""
        half_cycle = self._layout.cycle_samples / 2
        believed = self.samples[radio] - self.samples[reference]
        suspected, self._suspected[radio] = self._suspected[radio], None
        # Either may be behind, and only the one behind has heard nothing that the other has not.
        trials = []
        for sign, one, other in ((1, radio, reference), (-1, reference, radio)):
            newest = self._recent[one][-1]
            copies = [copy for copy in self._recent[other] if copy.hop == newest.hop]
            lags = sign * (newest.time - np.array([copy.time for copy in copies]))
            trials.append((newest, copies, lags))
            for index in np.flatnonzero(abs(lags - believed) < half_cycle):
                if _correlated(newest, [copies[index]])[0]:
                    return True
        for newest, copies, lags in trials:
            # A payload that repeats matches many frames, and says nothing.
            if copies and len(found := lags[_correlated(newest, copies)]) == 1:
                if suspected is not None and abs(found[0] - suspected) < half_cycle:
                    self.samples[radio] += float(found[0]) - believed
                else:
                    self._suspected[radio] = float(found[0])
                return True
        return False


def _correlated(copy: _Copy, others: list[_Copy]) -> Array:
    """A frame times its own conjugate leaves one tone, at the radios' difference in carrier."""
    products = np.array([other.symbols for other in others]) * copy.symbols.conj()
    products /= abs(products) + 1e-30
    peaks = abs(fft.fft(products, 2 * len(copy.symbols))).max(axis=1)
    return peaks**2 > _SAME_FRAME * len(copy.symbols)
