"""Telling the pilots that interference drowned from those that show a link as it is."""

from collections import deque
from enum import Enum, auto

# What a fit leaves also holds a link's own echoes and timing errors, so only a residual that is
# far above all that the link has lately given is surely another's.
_DROWNS = 10.0
# Interference that outlasts so many measurements has become the link's noise.
_REMEMBERED = 16


class Verdict(Enum):
    USUAL = auto()
    DROWNED = auto()
    CHANGED = auto()
    """The earlier measurements no longer describe the link."""


class NoiseWatch:
    def __init__(self) -> None:
        self._noises: deque[float] = deque(maxlen=_REMEMBERED)
        self._totals: deque[float] = deque(maxlen=_REMEMBERED)
        self._num_drowned = 0

    def judge(self, noise: float, total: float) -> Verdict:
        """`noise` is the part of the pilots' `total` power that their fit leaves."""
        drowned = noise > _DROWNS * max(self._totals, default=total)
        self._num_drowned = self._num_drowned + 1 if drowned else 0
        if 0 < self._num_drowned <= _REMEMBERED:
            return Verdict.DROWNED
        has_emerged = noise < total / 2 and min(self._noises, default=0) > _DROWNS * total
        if drowned or has_emerged:
            self._noises.clear()
            self._totals.clear()
            self._num_drowned = 0
            return Verdict.CHANGED
        self._noises.append(noise)
        self._totals.append(total)
        return Verdict.USUAL
