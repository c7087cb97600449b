"""Finding known words in IQ: one peak for each occurrence, in NumPy alone."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import ArrayLike

from sdrwsn._checks import check_number
from sdrwsn._errors import InputError
from sdrwsn._types import Array
from sdrwsn.phy.dc import centred_on_quiet, column_means
from sdrwsn.phy.polyphase import padded_slice
from sdrwsn.phy.pulse import Pulse
from sdrwsn.sync.chance import most_unexplained
from sdrwsn.sync.occurrences import largest_sidelobe, occurrences, summits
from sdrwsn.sync.quiet_dc import without_quiet_dc
from sdrwsn.sync.sliding import LEAKAGE, SlidingMatch
from sdrwsn.sync.word_fit import (
    ECHO_SYMBOLS,
    MAX_REACH_SYMBOLS as MAX_REACH_SYMBOLS,
    Candidate,
    Peak as Peak,
    WordFitter,
    offset_bank as offset_bank,
    offset_grid as offset_grid,
    peak_position as peak_position,
    power as power,
)

# The sliding test loses a little between its bins, so it asks only for this power of `false_alarm`.
_PROPOSAL_EXPONENT = 0.8
# A word has lookalikes if a pseudo-random one has a sidelobe, or DC, that large only this often.
_CHANCE = 1e-4
# How far `search` looks past its positions, for a word with lookalikes. Only the ends of a run of
# periodic words show where each one starts, so this serves runs of five.
_LOOKALIKE_WORDS = 4
# A rough fit can lose 15% of the match, and so 28% of the score. One this near the best may win.
_CONTENDING = 0.65
# A transform in double precision leaves ghosts of a word in exact silence, at 1e-16 of its level.
_GHOST_LEVEL = 1e-12
_TIE_SAMPLES = 0.05  # Two measurements of one peak differ by much less.
# Successive searches overlap by a word, so each covers several.
_SEARCH_WORDS = 8


class Correlator:
    """Finds `words`, of shape (symbols,) or (symbols, transmitters), sent together with `pulse`.

    Each word may have its own gain at each antenna, and its own carrier offset up to `max_cfo`
    cycles per symbol. The test is on the share of power explained, so level does not matter, and
    noise passes it at one position in `1 / false_alarm`.

    Matches that overlap are one occurrence, and only the best is given. So a periodic word's
    sidelobes give no peaks of their own, and of a word's echoes only the strongest does.

    >>> word = np.exp(2j * np.pi * np.random.default_rng(1).random(64))
    >>> samples = np.r_[np.zeros(500), Pulse().shape(word), np.zeros(500)]
    >>> [round(peak.time) - Pulse().delay for peak in Correlator(word, Pulse()).find(samples)]
    [500]
    """

    def __init__(
        self, words: ArrayLike, pulse: Pulse, *, max_cfo: float = 0.0, false_alarm: float = 1e-10
    ) -> None:
        symbols = np.asarray(words, np.complex128)
        symbols = symbols[:, None] if symbols.ndim == 1 else symbols
        if symbols.ndim != 2 or len(symbols) < 2 * symbols.shape[1] + 4:
            raise InputError(f"words of shape {symbols.shape} are too short to search for")
        check_number("max_cfo", max_cfo, 0, 0.25)
        self._log_false_alarm = math.log(check_number("false_alarm", false_alarm, 1e-30, 0.1))
        self._pulse = pulse
        self._fitter = fitter = WordFitter(symbols, pulse, max_cfo)
        self._length, self._num_words = symbols.shape
        self._span, self._margin = fitter.span, fitter.margin
        p_value = math.exp(_PROPOSAL_EXPONENT * self._log_false_alarm - fitter.log_trials)
        self._least_share = 1 - most_unexplained(p_value, self._length, self._num_words)
        self._sliding = SlidingMatch(fitter, pulse)

    @cached_property
    def _resembles_dc(self) -> bool:
        dc_shares = power(self._fitter.bank.sum(axis=0)) / self._length
        return self._stands_out(float(dc_shares.max()), len(dc_shares))

    @cached_property
    def _has_lookalikes(self) -> bool:
        """Whether the word out of place, or DC, could pass for the word."""
        differences = offset_grid(2 * self._fitter.offsets[-1], self._length)
        num_trials = 2 * self._length * len(differences) * self._num_words**2
        words = self._fitter.words.astype(complex)
        sidelobe = _largest_sidelobe(words.tobytes(), self._length, differences.tobytes())
        return self._resembles_dc or self._stands_out(sidelobe, num_trials)

    def _stands_out(self, share: float, num_trials: int) -> bool:
        by_chance = 1 - (_CHANCE / num_trials) ** (1 / (self._length - 1))
        return share > min(by_chance, self._least_share)

    @cached_property
    def _context(self) -> int:
        """Positions on each side of a search that may hold a better match of the same signal."""
        symbols = _LOOKALIKE_WORDS * self._length if self._has_lookalikes else ECHO_SYMBOLS
        return symbols * self._pulse.samples_per_symbol

    @property
    def _reach(self) -> int:
        """How far a proposed position is measured. A lookalike may be just one symbol away."""
        step = self._pulse.samples_per_symbol
        return step // 2 if self._has_lookalikes else step

    def window(self, first: int, count: int) -> tuple[int, int]:
        """Start and length of the samples that looking at `count` positions from `first` needs."""
        return self._covering(first - self._context, count + 2 * self._context)

    def find(self, samples: ArrayLike) -> list[Peak]:
        """Every occurrence in `samples`, of shape (n,) or (n, antennas), in order."""
        iq = np.asarray(samples, np.complex64)
        iq = iq[:, None] if iq.ndim == 1 else iq
        count = _SEARCH_WORDS * self._span
        # A word that began before the samples is not given, but it still hides its sidelobes.
        firsts = range(-self._span, len(iq), count) if len(iq) else ()
        candidates = (each for first in firsts for each in self._candidates(iq, first, count, 0))
        peaks = list(self._occurrences(candidates))
        levels = [np.abs(padded_slice(iq, round(peak.time), self._span)).max() for peak in peaks]
        least = _GHOST_LEVEL * max(levels, default=0)
        heard = [peak for peak, level in zip(peaks, levels, strict=True) if level >= least]
        return [peak for peak in heard if peak.time >= -self._pulse.samples_per_symbol]

    def search(
        self, samples: Array, first: int, count: int, *, near_cfo: float | None = None
    ) -> Peak | None:
        """The first occurrence whose time rounds to one of `count` positions from `first`.

        Searches of successive stretches give each occurrence once, as `find` does, but they see
        only their `window`. An echo more than 16 symbols from a stronger one may count as another
        occurrence, and more than five periodic words in a row may be split in the wrong places.
        With `near_cfo`, only offsets close to that are searched, which is faster.
        """
        candidates = self._candidates(samples, first, count, self._context, near_cfo)
        for peak in self._occurrences(candidates):
            if first - 1 < peak.time < first + count and abs(peak.time % 1 - 0.5) < _TIE_SAMPLES:
                # Either sample may have proposed it, but all searches must round it the same way.
                fit = self._exact if self._has_lookalikes else self._rough
                peak = fit(*self._read(samples, first, count), math.floor(peak.time)).peak
            if first <= round(peak.time) < first + count:
                return peak
        return None

    def measure(self, samples: Array, around: float, reach: int) -> Peak:
        """The best match within `reach` samples (three symbols at most) of `around`."""
        position = round(around)
        iq, start = self._read(samples, position, 1) if self._resembles_dc else (samples, 0)
        near, origin = self._near(iq, start, position)
        return self._fitter.fit(near, origin, *self._fitter.best_lag(near, reach)).peak

    def turned_words(self, offsets: Array) -> tuple[Array, Array]:
        """The words at `offsets` with unit energy, and how they change per sample of delay."""
        return self._fitter.turned_words(offsets)

    def _measured_window(self, position: int) -> tuple[int, int]:
        """What `measure` reads of the `window`, whose width is slow to find for many words."""
        return self.window(position, 1) if self._resembles_dc else self._covering(position, 1)

    def _covering(self, first: int, count: int) -> tuple[int, int]:
        return first - self._margin, count + self._span + 2 * self._margin

    def _read(self, samples: Array, first: int, count: int) -> tuple[Array, int]:
        """The samples of a `window` and their start; without DC, if the word resembles it."""
        start, length = self.window(first, count)
        iq = padded_slice(samples, start, length)
        if not self._resembles_dc:
            return iq, start
        given = slice(max(0, -start), max(0, len(samples) - start))
        # Samples that the word could all but fill cannot show a DC offset.
        if len(iq[given]) < self._span + 2 * self._margin:
            return iq, start
        iq = iq.astype(np.complex64)
        iq[given] = without_quiet_dc(iq[given], self._pulse.samples_per_symbol, self._length)
        return iq, start

    def _normalised(self, iq: Array) -> Array:
        """Without DC, and at a level whose squares are safe in single precision."""
        largest = float(np.abs(iq).max())
        if largest < 1e-30:
            return np.zeros_like(iq)
        scaled = iq * np.float32(1 / largest)
        return scaled if self._resembles_dc else scaled - column_means(scaled)

    def _candidates(
        self, samples: Array, first: int, count: int, context: int, near_cfo: float | None = None
    ) -> list[Candidate]:
        """Every match that passes the test, among the positions and `context` more on each side."""
        step = self._pulse.samples_per_symbol
        iq, start = self._read(samples, first, count)
        earliest, total = first - context, count + 2 * context
        searched = self._normalised(padded_slice(iq, *self._covering(earliest - start, total)))
        if not self._resembles_dc:
            searched = centred_on_quiet(searched)
        # With no noise to hide it, the filter's leakage would match a word that is nearly a tone.
        leakage = LEAKAGE if self._has_lookalikes else 0.0
        shares = self._sliding.shares(searched, total, leakage, near_cfo)
        if shares.max() <= self._least_share:  # An empty channel, the usual case, ends here.
            return []
        proposed = summits(shares, earliest, self._least_share, step)
        # Measuring moves a match by two symbols at most.
        if not ((first - 2 * step <= proposed) & (proposed < first + count + 2 * step)).any():
            return []
        fits = {position: self._rough(iq, start, position) for position in proposed.tolist()}
        passed = {at: f for at, f in fits.items() if f.peak.log_p_value < self._log_false_alarm}
        if self._has_lookalikes:
            positions, scores = np.array(list(passed)), np.array([f.score for f in passed.values()])
            for position, score in zip(positions.tolist(), scores.tolist(), strict=True):
                if score > _CONTENDING * scores[np.abs(positions - position) < self._span].max():
                    passed[position] = self._exact(iq, start, position)
        # A word that the samples cut short must beat a sidelobe that covers the same symbols. The
        # root leaves the two halves of a whole word scoring less than it does.
        return [
            Candidate(peak, score / math.sqrt(self._share_within(peak.time, len(samples))))
            for peak, score in passed.values()
        ]

    def _share_within(self, time: float, num_samples: int) -> float:
        missing = max(0, -time) + max(0, time + self._span - num_samples)
        return max(self._length - missing / self._pulse.samples_per_symbol, 1) / self._length

    def _rough(self, iq: Array, start: int, position: int) -> Candidate:
        near, origin = self._near(iq, start, position)
        return self._fitter.fit(near, origin, *self._fitter.best_lag(near, self._reach))

    def _exact(self, iq: Array, start: int, position: int) -> Candidate:
        near, origin = self._near(iq, start, position)
        return self._fitter.refit(near, origin, self._fitter.best_lag(near, self._reach)[1])

    def _occurrences(self, candidates: Iterable[Candidate]) -> Iterator[Peak]:
        return occurrences(candidates, self._length, self._pulse.samples_per_symbol)

    def _near(self, iq: Array, start: int, position: int) -> tuple[Array, int]:
        """Of `iq`, which begins at `start`, the part for measuring `position`, and its start."""
        origin, length = self._covering(position, 1)
        return self._normalised(padded_slice(iq, origin - start, length)), origin


@lru_cache(maxsize=32)  # Every receiver of a sweep, and every relay, has the same words.
def _largest_sidelobe(words: bytes, length: int, offsets: bytes) -> float:
    return largest_sidelobe(
        np.frombuffer(words, complex).reshape(length, -1), np.frombuffer(offsets)
    )
