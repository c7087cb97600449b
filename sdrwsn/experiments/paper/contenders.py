"""The estimators that the experiments compare, and following one through a packet."""

from collections.abc import Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from sdrwsn._types import Array
from sdrwsn.estimation.adaptive import NLMS, RLS, SMNLMS, Beacon
from sdrwsn.estimation.base import CheckedEstimator
from sdrwsn.estimation.batch import MMSE
from sdrwsn.estimation.bounds import VaryingBound
from sdrwsn.experiments.paper.model import (
    LINKS,
    NUM_INPUTS,
    NUM_OUTPUTS,
    NUM_TRAINING,
    Assumptions,
    Packet,
    draw_packet,
)
from sdrwsn.experiments.paper.results import Series
from sdrwsn.experiments.paper.statistics import Estimate
from sdrwsn.experiments.paper.workers import Workers

ERROR_LABEL = "normalised channel MSE, dB"
NUM_SYMBOLS = {"SM-NLMS": 1000, "BEACON": 2000}
"""The packet length of each family's block-fading experiments."""
# The paper's values for its varying bound.
_ALPHA_BETA = {"SM-NLMS": (1.5, 0.01), "BEACON": (3.0, 0.001)}
_SETTING_NAMES = {"SM-NLMS": "bound", "BEACON": "bound", "NLMS": "step", "RLS": "forgetting"}
# The final error is the mean over this much of a packet, which is steadier than its last symbol's.
_SETTLED_SHARE = 0.1


class Contender(NamedTuple):
    family: str
    setting: float | None = None
    """The bound, step or forgetting factor. None is the varying bound; MMSE takes none."""

    def __str__(self) -> str:
        if self.family == "MMSE":
            return f"MMSE, from the {NUM_TRAINING} training symbols"
        if self.setting is None:
            return f"{self.family}, varying bound"
        return f"{self.family}, {_SETTING_NAMES[self.family]} {self.setting:g}"

    def build(self, packet: Packet, assumed: Assumptions) -> CheckedEstimator:
        shape = NUM_OUTPUTS, NUM_INPUTS
        if self.family == "MMSE":
            return MMSE(*shape, packet.noise_variance, assumed.link_variance * LINKS.mean())
        selective = SMNLMS if self.family == "SM-NLMS" else Beacon
        if self.setting is None:
            alpha, beta = _ALPHA_BETA[self.family]
            alpha *= _norm_share(packet.channel, assumed)
            bound = VaryingBound(packet.noise_variance, alpha, beta, assumed.initial_bound)
            return selective(*shape, bound)
        if self.family == "NLMS":
            return NLMS(*shape, self.setting)
        if self.family == "RLS":
            return RLS(*shape, self.setting, regularisation=assumed.rls_regularisation)
        return selective(*shape, self.setting**0.5 if assumed.bound_on_square else self.setting)


def family(name: str, *settings: float) -> tuple[Contender, ...]:
    return tuple(Contender(name, setting) for setting in settings)


SM_NLMS_VARYING, BEACON_VARYING = Contender("SM-NLMS"), Contender("BEACON")
PAPER_RLS = Contender("RLS", 0.998)
PAPER_SM_NLMS = family("SM-NLMS", 0.3, 0.5, 0.7, 0.9, 1.1)
PAPER_BEACONS = family("BEACON", 0.6, 0.7, 0.8, 0.9)
# The paper names no step, so NLMS competes at whichever of these serves it best.
NLMS_STEPS = family("NLMS", 0.03, 0.05, 0.07, 0.1, 0.14, 0.2, 0.3, 0.5)


def _norm_share(channel: Array, assumed: Assumptions) -> float:
    """Scales alpha so that eq. 38 settles where it would under another norm."""
    if assumed.norm == "spectral":
        return float(np.linalg.norm(channel, 2) / np.linalg.norm(channel)) ** 2
    return 1 / NUM_OUTPUTS if assumed.norm == "per output" else 1.0


def follow(
    packet: Packet, assumed: Assumptions, contenders: Sequence[Contender], stops: Sequence[int]
) -> Array:
    """(contenders, stops + 1): |H - estimate|^2 / |H|^2 at each stop, then the update rate."""
    truth = packet.channel[np.array(stops) - 1] if packet.channel.ndim == 3 else packet.channel
    rows = []
    for contender in contenders:
        estimator = contender.build(packet, assumed)
        frozen = ("MMSE", "RLS") if assumed.rls_stops_after_training else ("MMSE",)
        last = NUM_TRAINING if contender.family in frozen else stops[-1]
        estimates, start = [], 0
        updated = np.zeros(stops[-1], bool)
        for stop in stops:
            if start < last:
                part = slice(start, min(stop, last))
                updated[part] = estimator.update(packet.sent[part], packet.received[part])
                estimate = estimator.channel
            estimates.append(estimate)
            start = stop
        errors = np.sum(abs(np.array(estimates) - truth) ** 2, axis=(-2, -1))
        errors /= np.sum(abs(truth) ** 2, axis=(-2, -1))
        rows.append([*errors, updated[assumed.rate_from_symbol :].mean()])
    return np.array(rows)


def _follow_block_fading(
    label: str, assumed: Assumptions, contenders: Sequence[Contender], stops: Sequence[int]
) -> Array:
    return follow(draw_packet(label, assumed, stops[-1]), assumed, contenders, stops)


def settled_stops(num_symbols: int) -> list[int]:
    """Where to look when only the final error matters."""
    return [round(num_symbols * (1 - _SETTLED_SHARE * k / 5)) for k in range(4, -1, -1)]


class Curves:
    """What `follow` gave for many packets."""

    def __init__(self, draws: Array, contenders: Sequence[Contender], stops: Sequence[int]) -> None:
        self._rows = {contender: draws[:, index] for index, contender in enumerate(contenders)}
        self._stops = np.array(stops)

    @classmethod
    def in_block_fading(
        cls,
        workers: Workers,
        num_packets: int,
        assumed: Assumptions,
        contenders: Sequence[Contender],
        stops: Sequence[int],
    ) -> "Curves":
        trial = partial(_follow_block_fading, assumed=assumed, contenders=contenders, stops=stops)
        return cls(workers.gather(trial, num_packets), contenders, stops)

    def rate(self, contender: Contender) -> Estimate:
        return Estimate.mean(self._rows[contender][:, -1])

    def final_db(self, contender: Contender) -> Estimate:
        """The error over the packet's last tenth."""
        return self._error_db(contender, self._stops > (1 - _SETTLED_SHARE) * self._stops[-1])

    def error_db_at(self, contender: Contender, symbol: int) -> Estimate:
        return self._error_db(contender, self._stops == symbol)

    def data_db(self, contender: Contender, num_training: int) -> Estimate:
        """The error over all the data symbols, which rewards fast convergence too."""
        return self._error_db(contender, self._stops > num_training)

    def data_gap_db(
        self, ours: Iterable[Contender], theirs: Iterable[Contender], num_training: int
    ) -> float:
        """The lowest `data_db` among `ours` minus the lowest among `theirs`."""
        first, second = (
            min(self.data_db(c, num_training).value for c in side) for side in (ours, theirs)
        )
        return first - second

    def gap_db(self, contender: Contender, other: Contender) -> Estimate:
        """By how much the first one's final error is the higher."""
        return self.final_db(contender) - self.final_db(other)

    def best(self, contenders: Iterable[Contender]) -> Contender:
        return min(contenders, key=lambda contender: self.final_db(contender).value)

    def series(self, contender: Contender) -> Series:
        points = [self.error_db_at(contender, stop) for stop in self._stops]
        rate = self.rate(contender).value if contender.family in NUM_SYMBOLS else None
        baseline = rate is None
        return Series.of(str(contender), self._stops, points, update_rate=rate, dashed=baseline)

    def _error_db(self, contender: Contender, chosen: Array) -> Estimate:
        return Estimate.mean(self._rows[contender][:, :-1][:, chosen].mean(axis=1)).db()
