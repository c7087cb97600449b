"""Antennas whose samples arrive late, on their way into the aligner."""

import numpy as np
import pytest

from sdrwsn import Chunk
from sdrwsn.stream.aligner import Aligner
from sdrwsn.sync.slips import Lags


class TwoAntennas:
    def __init__(self, may_slip):
        self.told, self.chunks = set(), []
        self._lags = Lags(2, 100, may_slip=may_slip, on_lag=lambda *lag: self.told.add(lag))
        self._aligner = Aligner(2, max_lag=100)

    def arrive(self, antenna, time, samples):
        time = self._lags.retime(antenna, time, len(samples))
        self.chunks += self._aligner.add(antenna, Chunk(samples[:, None], time))


@pytest.mark.parametrize(
    ("may_slip", "speed", "reports"),
    [(True, 1, {(1, 150)}), (False, 1, {(1, 0)}), (True, 2, set())],
)
def test_an_antenna_that_stays_behind_is_reported_and_moved_up_if_it_may_slip(
    may_slip, speed, reports
):
    """It starts 150 samples behind. At twice the speed, it only has a backlog."""
    antennas, late = TwoAntennas(may_slip), 0
    for now in range(150, 1500, 10):
        antennas.arrive(0, now, np.ones(10, np.complex64))
        for _ in range(speed if late < now else 1):
            antennas.arrive(1, late, np.ones(10, np.complex64))
            late += 10
    assert antennas.told == reports
    assert antennas.chunks[-1].data.all() == may_slip


def test_an_antenna_that_is_late_but_in_time_keeps_its_count():
    antennas = TwoAntennas(may_slip=True)
    for now in range(0, 1500, 10):
        for antenna, first in ((0, now), (1, now - 70)):
            if first >= 0:
                antennas.arrive(antenna, first, np.arange(first, first + 10, dtype=np.complex64))
    samples = np.concatenate([chunk.data for chunk in antennas.chunks])
    assert (samples == np.arange(1430)[:, None]).all()
