"""The links from one transmitter to one group, as the delay lines of `channel.multipath`."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sdrwsn._types import Array
from sdrwsn.channel.fading import Fading
from sdrwsn.channel.multipath import frequency_response
from sdrwsn.phy.polyphase import interpolator

# At a whole delay the interpolator's other weights are zero, but for rounding.
_ZERO_WEIGHT = 1e-9
_NO_FILTERS = np.zeros(1, int), np.ones((1, 1, 1), complex)


class Tap(NamedTuple):
    delay_samples: float
    weight: complex
    fading: int
    """Which of the fan's fadings it follows."""


_DIRECT = Tap(0, 1, 0)


class Fan:
    """`path_gains` and `taps` have an entry for each listener.

    With `trimmed`, a burst loses its precursor, and its tail from a sample past the links' delay.
    """

    def __init__(
        self,
        fadings: Sequence[Fading],
        path_gains: Array,
        taps: Sequence[Sequence[Tap]],
        *,
        trimmed: bool,
    ) -> None:
        self._fadings, self._path_gains = fadings, path_gains
        self.num_listeners = len(taps)
        self.knot_samples = fadings[0].knot_samples
        """Responses this far apart may be joined by straight lines."""
        self.longest_delays = [max(tap.delay_samples for tap in link) for link in taps]
        self.is_flat = all(link == [_DIRECT] for link in map(list, taps))
        self.lags, self._filters = _NO_FILTERS if self.is_flat else _filters(taps, len(fadings))
        """In samples. A fractional delay has a precursor, so the first lags may be negative."""
        self.extent = (int(self.lags[0]), int(self.lags[-1]))
        """Where a burst is heard from and until, in samples past its own start and end."""
        if trimmed:
            self.extent = (0, math.ceil(max(link[0].delay_samples for link in taps)) + 1)
        self._first_cycle, self._still = 0, np.zeros((0, self.num_listeners), np.complex64)

    def gains(self, times: Array, cycle: int) -> Array:
        """(times, listeners), at the centre of the band."""
        if self.is_flat:
            return self._fadings[0].gains(times, cycle) * self._path_gains
        return self.impulse_responses(times, cycle).sum(axis=-1)

    def still_gains(self, cycle: int) -> Array:
        """(listeners,), of links that are flat and do not move within a cycle."""
        if not 0 <= cycle - self._first_cycle < len(self._still):
            gains = self._fadings[0].gains_ahead(cycle) * self._path_gains
            self._first_cycle, self._still = cycle, gains.astype(np.complex64)
        return self._still[cycle - self._first_cycle]

    def impulse_responses(self, times: Array, cycle: int) -> Array:
        """(times, listeners, lags)."""
        gains = np.array([fading.gains(times, cycle) for fading in self._fadings])
        return ((gains * self._path_gains).T @ self._filters).swapaxes(0, 1)

    def frequency_responses(self, times: Array, cycle: int, frequencies: Array) -> Array:
        """(times, frequencies, listeners), for `frequencies` in cycles per sample."""
        return frequency_response(self.impulse_responses(times, cycle), self.lags, frequencies).mT


def _filters(taps: Sequence[Sequence[Tap]], num_fadings: int) -> tuple[Array, Array]:
    """The lags in use, and what each fading scales there: (listeners, fadings, lags)."""
    delays = {tap.delay_samples: _delay_filter(tap.delay_samples) for link in taps for tap in link}
    first = min(lags[0] for lags, _ in delays.values())
    last = max(lags[-1] for lags, _ in delays.values())
    filters = np.zeros((len(taps), num_fadings, last + 1 - first), complex)
    for listener, link in enumerate(taps):
        for tap in link:
            lags, weights = delays[tap.delay_samples]
            filters[listener, tap.fading, lags - first] += tap.weight * weights
    return np.arange(first, last + 1), filters


@lru_cache
def _delay_filter(delay_samples: float) -> tuple[Array, Array]:
    """The lags m at which q(m - delay) is not zero, and its values there."""
    reach = interpolator().reach
    lags = math.floor(delay_samples) + np.arange(-reach, reach + 1)
    impulse = np.ones((1, 1), np.complex64)
    weights = interpolator().at(impulse, lags[0] - delay_samples, len(lags))[:, 0].astype(complex)
    used = abs(weights) > _ZERO_WEIGHT
    return lags[used], weights[used]
