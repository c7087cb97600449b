"""The paper's H_d, measured on the air from the pilots that each transmitter inserts itself."""

import numpy as np

from sdrwsn._types import Array
from sdrwsn.detection.estimators import EstimatorMaker, Guess
from sdrwsn.detection.link_echoes import LinkEchoes
from sdrwsn.detection.noise_watch import NoiseWatch, Verdict
from sdrwsn.estimation.fit import least_squares, stacked
from sdrwsn.phy.pulse import Pulse
from sdrwsn.sync.correlator import offset_bank, offset_grid, peak_position, power
from sdrwsn.theory.updates import whitened_bound

# One burst's pilots are too short to give an offset, so spectra are averaged over about ten.
_SPECTRUM_MEMORY = 0.9
# About four measurements: the live page should show a dead link within a second or so.
_RECENT_MEMORY = 0.75
# A source whose mean power has fallen by 13 dB for good has stopped, not faded.
_STOPPED_SHARE = 0.05
# How often a silent transmitter passes for one that sent.
_FALSE_SENDER = 1e-5
_ECHO_REACH_SYMBOLS = 3  # Each way. Later echoes are weak in the usual profiles.
_ECHO_WIDTHS = (7, 5, 3)  # In taps. The default pilots leave room for three in any group.


class LinkEstimator:
    """One block of H_d: from one hop's transmitters to one radio's antennas.

    `pilots` has shape (symbols, transmitters). Those marked in `may_rest` skip some bursts, which
    say nothing of their links.
    """

    def __init__(
        self,
        pilots: Array,
        num_antennas: int,
        pulse: Pulse,
        make_estimator: EstimatorMaker,
        max_cfo: float,
        may_rest: Array | bool = False,
    ) -> None:
        self._may_rest = np.broadcast_to(may_rest, pilots.shape[1])
        self._pilots, self._slopes = pilots.astype(complex), pulse.slope(pilots)
        self._make_estimator = make_estimator
        length = len(pilots)
        self._grid = offset_grid(max_cfo + 1 / length if max_cfo else 0, 2 * length)
        self._bank = offset_bank(np.ones((length, 1)), self._grid)
        self._watch = NoiseWatch()
        self._forget(num_antennas)

    def _forget(self, num_antennas: int) -> None:
        num_transmitters = self._pilots.shape[1]
        self._spectra = np.zeros((num_transmitters, len(self._grid)))
        self._offsets = np.zeros(num_transmitters)
        self.num_bursts = 0
        self._bursts_sent = np.zeros(num_transmitters, int)
        # The last column of each is the noise.
        self._total = np.zeros((num_antennas, num_transmitters + 1))
        self._recent = self._total.copy()
        self._echoes = LinkEchoes(num_antennas, num_transmitters)
        # As of the last burst in which each transmitter stood above the noise.
        self._total_when_heard = np.zeros((num_antennas, num_transmitters))
        self._bursts_when_heard = np.zeros(num_transmitters, int)

    def powers(self, *, recent: bool, may_finish: bool = False) -> Array:
        """For each antenna, the mean power of each link and then of the noise.

        With `may_finish`, a transmitter's final silence is left out of its mean.
        """
        if recent:
            return self._recent / (1 - _RECENT_MEMORY ** max(self.num_bursts, 1))
        means = self._total / max(self.num_bursts, 1)
        if may_finish:
            count, early = self._bursts_when_heard, self._total_when_heard
            before = early / np.maximum(count, 1)
            after = (self._total[:, :-1] - early) / np.maximum(self.num_bursts - count, 1)
            stopped = (count > 0) & (after.sum(axis=0) < _STOPPED_SHARE * before.sum(axis=0))
            means[:, :-1] = np.where(stopped, before, means[:, :-1])
        means = self._echoes.added_to(means)
        means[:, :-1] *= max(self.num_bursts, 1) / np.maximum(self._bursts_sent, 1)
        return means

    def who_sent(self, received: Array) -> Array:
        """Which transmitters' pilots stand out in one burst, on one path or on several."""
        (length, count), received = self._pilots.shape, received.astype(complex)
        sent, slopes = self._turned()
        found = _stands_out(np.hstack([sent, slopes]), received, count, 1)
        for lags in _echo_windows(length, count):  # Above, echoes count as noise.
            if not found.all():
                found |= _stands_out(stacked(sent, lags), received, count, len(lags))
        return found

    def measure(self, received: Array, cfo: float, quiet: Array) -> None:
        """Take one burst's pilots, (symbols, antennas), and some `quiet` symbols of its guard.

        `cfo` is a first guess at their offset.
        """
        received = received.astype(complex)
        if self.num_bursts == 0:
            self._offsets[:] = cfo
            for _ in range(3):
                self._follow_offsets(self._turned()[0], received)
        elif not self._bursts_sent.all():  # The offset of one that has only rested is noise.
            self._follow_offsets(self._turned()[0], received)
        sent, slopes = self._turned()
        # Pilots are timed by the preamble, which came another way; the slopes take up the error.
        basis = np.hstack([sent, slopes])
        fit, gram_inverse = least_squares(basis, received)
        freedom = len(basis) - basis.shape[1]
        residual = received - basis @ fit.T
        noise = np.sum(np.abs(residual) ** 2, axis=0) / freedom
        if not noise.all():
            return
        verdict = self._watch.judge(noise.mean(), np.mean(np.abs(received) ** 2))
        if verdict is Verdict.CHANGED:
            self._forget(len(noise))
        if verdict is not Verdict.USUAL:
            return
        self._echoes.measure(basis, residual, quiet)
        count, level = sent.shape[1], np.sqrt(noise)
        on_time = (received - slopes @ fit[:, count:].T) / level
        h, p = fit[:, :count] / level[:, None], gram_inverse[:count, :count]
        guess = Guess(h, p, freedom + len(noise), np.arange(len(h)), np.arange(count))
        estimator = self._make_estimator(guess)
        estimator.update(sent, on_time)
        h = estimator.channel
        added_by_noise = gram_inverse.diagonal().real[:count]
        powers = np.column_stack([noise[:, None] * (np.abs(h) ** 2 - added_by_noise), noise])
        sending = ~self._may_rest
        if self._may_rest.any():
            sending |= self.who_sent(received)
        self._bursts_sent += sending
        self._total = self._total + powers * np.r_[sending, True]
        self._recent = _RECENT_MEMORY * self._recent + (1 - _RECENT_MEMORY) * powers
        self.num_bursts += 1
        heard = powers[:, :-1].sum(axis=0) > noise.sum()
        self._total_when_heard[:, heard] = self._total[:, :-1][:, heard]
        self._bursts_when_heard[heard] = self.num_bursts
        self._follow_offsets(sent, received)

    def _turned(self) -> tuple[Array, Array]:
        turns = np.exp(2j * np.pi * np.arange(len(self._pilots))[:, None] * self._offsets)
        return self._pilots * turns, self._slopes * turns

    def _follow_offsets(self, sent: Array, received: Array) -> None:
        """Each transmitter's offset is the peak of its spectrum, with the others taken out."""
        if len(self._grid) == 1:
            return
        gains = least_squares(sent, received)[0].T
        alone = (received - sent @ gains).T + gains[:, :, None] * sent.T[:, None]
        bare = (alone * self._pilots.T.conj()[:, None]).astype(np.complex64)
        spectra = power(bare.reshape(-1, len(sent)) @ self._bank).reshape(*bare.shape[:2], -1)
        self._spectra = _SPECTRUM_MEMORY * self._spectra + spectra.sum(axis=1)
        positions = np.array([peak_position(spectrum) for spectrum in self._spectra])
        self._offsets = self._grid[0] + (self._grid[1] - self._grid[0]) * positions


def _echo_windows(num_pilots: int, num_transmitters: int) -> list[range]:
    """The runs of lags that could hold the echoes, each leaving a quarter of the pilots spare."""
    reach = _ECHO_REACH_SYMBOLS
    width = next((w for w in _ECHO_WIDTHS if w * num_transmitters <= 0.75 * num_pilots), 0)
    firsts = range(max(-reach, 1 - width), min(0, reach + 1 - width) + 1)
    return [range(first, first + width) for first in firsts]


def _stands_out(basis: Array, received: Array, count: int, num_taps: int) -> Array:
    """An F-test for each of `count` transmitters. `basis` starts with their columns, tap by tap."""
    fit, gram_inverse = least_squares(basis, received)
    freedom = len(basis) - basis.shape[1]
    noise = np.sum(np.abs(received - basis @ fit.T) ** 2, axis=0) / freedom + 1e-300
    own = np.arange(count * num_taps).reshape(num_taps, count).T
    taps = fit.T[own]
    explained = taps.conj() * np.linalg.solve(gram_inverse[own[:, :, None], own[:, None]], taps)
    return explained.real.sum(axis=1) @ (1 / noise) > _least_strength(taps[0].size, freedom)


def _least_strength(num_terms: int, freedom: int) -> float:
    return whitened_bound(_FALSE_SENDER, num_terms, freedom + num_terms - 1) ** 2
