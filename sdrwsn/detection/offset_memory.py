"""What earlier frames say about each source's carrier offset."""

from collections import deque
from statistics import median

from sdrwsn._types import Array

_FRAMES_KEPT, _FRAMES_NEEDED = 15, 5
_LEAST_SPREAD = 1e-5
_AGREEMENT_SIGMAS = 4.0


class OffsetMemory:
    """Steadies the offsets of faded frames. Medians keep damaged frames from having any say."""

    def __init__(self, num_sources: int) -> None:
        self._offsets: list[deque[float]] = [deque(maxlen=_FRAMES_KEPT) for _ in range(num_sources)]

    def remember(self, sources: Array, offsets: Array) -> None:
        for source, offset in zip(sources, offsets.tolist(), strict=True):
            self._offsets[source].append(offset)

    def refine(self, offsets: Array, variances: Array) -> None:
        """Combine one frame's estimates with the past, in place, unless they contradict it."""
        for source, past in enumerate(self._offsets):
            if len(past) < _FRAMES_NEEDED:
                continue
            usual = median(past)
            spread = (2 * median(abs(offset - usual) for offset in past) + _LEAST_SPREAD) ** 2
            change, total = offsets[source] - usual, spread + variances[source]
            if change**2 < _AGREEMENT_SIGMAS**2 * total:
                offsets[source] = usual + change * spread / total
                variances[source] *= spread / total
