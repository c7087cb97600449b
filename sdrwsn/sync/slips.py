"""Slips between separate destination radios: their limits, and the coarse step that mends them.

A radio slips when it starts late, or loses samples that it cannot count. Two steps undo that:

1. `Lags`, here, goes by when samples arrive. A live receiver cannot wait long, so it would drop all
   that a radio far behind sends. This brings the count back within the wait, but only as exactly
   as the network's delay allows.
2. `Skews`, in `skews.py`, goes by what frames carry, and pairs their copies exactly. It needs the
   samples that step 1 saves.

A recording is made between the two. Step 2 is therefore told nothing of step 1's moves, and takes
each as one more slip: a replay has only the samples, and must give the live result.
"""

from collections.abc import Callable
from dataclasses import dataclass

# Well over the 0.1 s to which hosts' clocks should agree. A dead antenna delays frames this long.
_MAX_LAG_SECONDS = 0.5
# Step 2 must reach any slip that step 1 lets through, with room for an inexact move.
_MAX_SLIP_SECONDS = 2 * _MAX_LAG_SECONDS
# A move cannot be taken back, so an antenna is first watched for this many times the longest lag.
_WATCHED_LAGS = 4
# A lag that changes by this much per sample is a backlog that drains or grows, and no slip.
_BACKLOG_RATE = 0.25


def lag_limit(sample_rate_hz: float, lead_samples: int) -> int:
    """How many samples a live receiver waits for a slow antenna."""
    return round(_MAX_LAG_SECONDS * sample_rate_hz) + lead_samples


def slip_limit(sample_rate_hz: float, lead_samples: int) -> int:
    """The longest slip, in samples, that `Skews` is to search for."""
    return round(_MAX_SLIP_SECONDS * sample_rate_hz) + lead_samples


@dataclass
class _Behind:
    """An unbroken stretch of one antenna's samples, all of which came late."""

    start: int
    end: int
    first_lag: int
    least_lag: int
    too_late: bool = False


class Lags:
    """Notices an antenna whose samples steadily come more than `max_lag` after the newest.

    With `may_slip`, the counts cannot be trusted, and its count is moved up to the others.
    `on_lag` is given such an antenna and how far it was moved, which without `may_slip` is 0.
    """

    def __init__(
        self,
        num_antennas: int,
        max_lag: int,
        *,
        may_slip: bool,
        on_lag: Callable[[int, int], object],
    ) -> None:
        self._max_lag, self._may_slip, self._on_lag = max_lag, may_slip, on_lag
        self._offsets = [0] * num_antennas
        self._behind: dict[int, _Behind] = {}
        self._newest = 0

    def retime(self, antenna: int, time: int, count: int) -> int:
        """The time to give `count` samples that have just arrived, and that say `time`."""
        self._watch(antenna, time, time + count)
        time += self._offsets[antenna]
        if count:
            self._newest = max(self._newest, time + count)
        return time

    def _watch(self, antenna: int, start: int, end: int) -> None:
        lag = self._newest - end - self._offsets[antenna]
        behind = self._behind.pop(antenna, None)
        # Samples come in pieces, so a slipped antenna may be too late with only some of them.
        if lag <= (self._max_lag // 2 if self._may_slip else self._max_lag):
            return
        if behind is None or behind.end != start:  # A link that is too slow drops samples.
            behind = _Behind(start, start, lag, lag)
        behind.end, behind.least_lag = end, min(behind.least_lag, lag)
        behind.too_late |= lag + end - start > self._max_lag
        if (span := behind.end - behind.start) < _WATCHED_LAGS * self._max_lag:
            self._behind[antenna] = behind
        elif behind.too_late and abs(lag - behind.first_lag) < _BACKLOG_RATE * span:
            move = behind.least_lag if self._may_slip else 0
            self._offsets[antenna] += move
            self._on_lag(antenna, move)
