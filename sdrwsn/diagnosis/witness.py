"""Keeping the samples that a diagnosis will need. A good run imports no more than this."""

import math

import numpy as np

from sdrwsn.config.flowgraph import Derived
from sdrwsn.diagnosis.excerpts import Excerpt, Loudest
from sdrwsn.scoring.reception import Reception
from sdrwsn.scoring.result import Result
from sdrwsn.stream.chunk import Chunk

TRIAL_CYCLES = 12
"""Beyond a frame's way through the network: how long a remedy is tried for."""
# An excerpt leaves room for a rate or a sample width that is several times what was said.
_LEAST_VALUES, _MOST_VALUES = 1 << 21, 1 << 23
_NUM_KEPT = 2  # The loudest stretch may be a radio's start, or another transmitter.
# Above this share of the frames, nothing is wrong. Above the next, a link whose frames are all
# found is marginal, and no more: `direct` delivers 24%.
_GOOD_SHARE, MARGINAL_SHARE = 0.75, 0.15


class Witness:
    """For a `Tap` on the IQ as it comes. While frames are arriving, it does nothing."""

    def __init__(self, derived: Derived, reception: Reception, rate_hz: float) -> None:
        self._reception, self._layout = reception, derived.layout
        layout = derived.layout
        trial_samples = layout.pipeline_samples + TRIAL_CYCLES * layout.cycle_samples
        wanted = 2 * trial_samples * layout.num_antennas * rate_hz / derived.sample_rate_hz
        num_values = int(np.clip(wanted, _LEAST_VALUES, _MOST_VALUES))
        self._loudest = Loudest(num_values, _NUM_KEPT)
        self._radios = layout.num_antennas if derived.network.separate_destinations else 1

    def note(self, chunk: Chunk) -> None:
        scores = self._reception.scores
        frames_ok = sum(score.ledger.frames_ok for score in scores)
        if frames_ok > _GOOD_SHARE * self._frames_heard():
            self._loudest.skip()
        elif len(chunk):
            self._loudest.add(chunk)

    def excerpts(self) -> list[Excerpt]:
        return self._loudest.excerpts()

    def frames_expected(self, result: Result) -> int:
        return self._frames_heard() if result.frames_sent is None else result.frames_sent

    def needs_diagnosis(self, result: Result) -> bool:
        expected = self.frames_expected(result)
        if result.frames_sent == 0 or result.frames_ok > _GOOD_SHARE * expected:
            return False
        return not self._is_bad_luck(result)

    def _frames_heard(self) -> int:
        """After a squelch, bursts or sequence numbers show far more than are detected."""
        bursts = self._reception.bursts_heard // (self._layout.num_hops * self._radios)
        scores = self._reception.scores
        return max(bursts, sum(max(each.frames_detected, each.ledger.span) for each in scores))

    def _is_bad_luck(self, result: Result) -> bool:
        """Whether a short run had only the bit errors of a link that delivers `MARGINAL_SHARE`."""
        if result.bit_errors is None or not result.frames_sent:
            return False
        mean = -math.log(MARGINAL_SHARE) * result.frames_sent  # Of a Poisson count.
        return result.bit_errors <= mean + 2 * math.sqrt(mean)
