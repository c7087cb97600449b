"""Measuring the frames that a recording holds, for comparison with a flowgraph's."""

import math
from dataclasses import replace
from functools import cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sdrwsn._types import Array
from sdrwsn.diagnosis.spectrum import Band, baseband
from sdrwsn.diagnosis.values import hear_the_same
from sdrwsn.phy.layout import PILOT_GAP_SYMBOLS, Layout
from sdrwsn.phy.pulse import Pulse
from sdrwsn.sync.correlator import Correlator

BEACON_SYMBOLS = 64
_WORD_SYMBOLS = 64
_MOST_BURSTS, _MOST_SAMPLES = 48, 1 << 19
_MOST_PILOTS, _MOST_KNOWN, _MOST_SOURCES, _MOST_HOPS, _MOST_RELAYS = 256, 2048, 16, 8, 8
_LEAD_SYMBOLS = _MOST_PILOTS + PILOT_GAP_SYMBOLS + 2 * BEACON_SYMBOLS
_MOST_BURST_SYMBOLS = 1 << 14
# A word is there if it matches this many times as well as words that nobody sends.
_ABOVE_CHANCE = 2.0


class Bursts:
    """The bursts in one band, as symbols. Index 0 is a preamble's first; lengths are in symbols."""

    def __init__(self, samples: Array, band: Band, layout: Layout, max_cfo: float) -> None:
        self._layout, self._pulse = layout, Pulse(2, layout.pulse.rolloff)
        count = round(_MOST_SAMPLES / (2 * band.symbol_rate))
        self._samples = baseband(samples[:count], band, 2)
        self.of_separate_radios = samples.shape[1] > 1 and not hear_the_same(self._samples)
        if self.of_separate_radios:  # Each has a time of its own.
            self._samples = self._samples[:, :1].copy()
        word = layout.known_symbols[:_WORD_SYMBOLS]
        peaks = Correlator(word, self._pulse, max_cfo=max_cfo).find(self._samples)
        self._peaks = peaks[:_MOST_BURSTS]
        self._times = np.array([peak.time / 2 for peak in self._peaks])
        # For words of any source or relay, at any length.
        self._words = replace(
            layout,
            num_sources=_MOST_SOURCES + 4,
            relay_groups=(_MOST_RELAYS,) * _MOST_HOPS,
            training=_MOST_KNOWN,
            pilots=_MOST_PILOTS,
            beacon=BEACON_SYMBOLS,
        )

    def __len__(self) -> int:
        return len(self._peaks)

    @cached_property
    def spacing(self) -> float:
        """From one slot to the next. Slots may be empty, or missed."""
        steps = np.diff(self._times)
        least = float(np.quantile(steps, 0.2, method="lower"))
        if self._share_on_grid(least) >= 0.8:
            return float(np.median(steps / np.maximum(1, np.round(steps / least))))
        return float(np.median(steps))

    @cached_property
    def is_regular(self) -> bool:
        return self._share_on_grid(self.spacing) >= 0.8

    def _share_on_grid(self, spacing: float) -> float:
        steps = np.diff(self._times)
        return float(np.mean(np.abs(steps - spacing * np.round(steps / spacing)) < 1))

    @cached_property
    def _symbols(self) -> Array:
        """Of shape (bursts, symbols, antennas), from `_LEAD_SYMBOLS` before each preamble."""
        length = self.spacing if len(self) > 1 else 2 * self._layout.symbols
        count = _LEAD_SYMBOLS + min(max(round(length), 256), _MOST_BURST_SYMBOLS)
        resample, rows = self._pulse.matched_filter.resample, []
        for peak in self._peaks:
            first = peak.time - 2 * _LEAD_SYMBOLS
            symbols = resample(self._samples, first, count, 2.0, peak.cfo / 2)
            rows.append(symbols * np.exp(-2j * np.pi * peak.cfo * np.arange(count))[:, None])
        return np.array(rows)

    def _at(self, start: int, count: int) -> Array:
        return self._symbols[:, _LEAD_SYMBOLS + start :][:, :count]

    def _matches(self, start: int, words: Array) -> Array:
        """For each burst and each of `words` (symbols, words): its share, at its best offset."""
        heard = self._at(start, len(words))
        products = heard[:, :, :, None] * words.conj()[:, None]
        power = np.sum(np.abs(np.fft.fft(products, 2 * len(words), axis=1)) ** 2, axis=2)
        energy = len(words) * np.sum(np.abs(heard) ** 2, axis=(1, 2)) + 1e-30
        return power.max(axis=1) / energy[:, None]

    def _chance(self, start: int, count: int) -> float:
        return float(self._matches(start, self._words.known_symbols[-count:, -4:]).mean())

    @cached_property
    def num_sources(self) -> int:
        count = min(self.known, 128)
        shares = self._matches(0, self._words.known_symbols[:count, :_MOST_SOURCES]).mean(axis=0)
        return 1 + max(np.flatnonzero(shares > _ABOVE_CHANCE * self._chance(0, count)), default=0)

    @cached_property
    def known(self) -> int:
        """Preamble and training: where the first source's word ends. Chance may add a few."""
        heard = self._at(0, _MOST_KNOWN)
        products = heard * self._words.known_symbols[: heard.shape[1], 0].conj()[:, None]
        # Each is compared with those just before it, whose phase it shares. The first 32 are known.
        before = sliding_window_view(products[:, :-1], 32, axis=1).mean(axis=3)
        agreement = np.sum((products[:, 32:] * before.conj()).real, axis=(0, 2))
        level = np.median(agreement[:16])
        return 32 + int(np.argmax(np.cumsum(np.r_[0, agreement - 0.67 * level])))

    @cached_property
    def length(self) -> int:
        """From the preamble to the last data symbol, after which the power drops."""
        room = self._symbols.shape[1] - _LEAD_SYMBOLS
        if len(self) > 1:
            room = min(room, round(self.spacing) - self.pilots - PILOT_GAP_SYMBOLS)
        power = np.mean(np.abs(self._at(0, max(room, 64))) ** 2, axis=(0, 2))
        middle = (power[:32].mean() + self._quiet_power.mean()) / 2
        # From the end, so that a fade within the burst is passed over.
        return len(power) - int(np.argmax(np.cumsum(np.r_[0, middle - power[::-1]])))

    @cached_property
    def pilots(self) -> int:
        """Found by the first 16, which the sources' or the first relays' bursts begin with."""
        words = np.stack([hop[:16, 0] for hop in self._words.pilot_symbols[:2]], axis=1)
        counts = np.arange(16, _MOST_PILOTS + 1)
        windows = sliding_window_view(self._symbols[:, :_LEAD_SYMBOLS], 16, axis=1)
        windows = windows[:, _LEAD_SYMBOLS - PILOT_GAP_SYMBOLS - counts]
        energy = np.sum(np.abs(windows) ** 2, axis=(2, 3)) + 1e-30
        shares = np.sum(np.abs(windows @ words.conj()) ** 2, axis=2).max(axis=2) / energy
        scores = shares.mean(axis=0)
        stands_out = scores.max() > 1.2 * np.sort(scores)[-2]
        return int(counts[scores.argmax()]) if stands_out else self._layout.pilots

    @cached_property
    def _pilot_matches(self) -> Array:
        """Of shape (bursts, hops, transmitters), against chance."""
        count = min(self.pilots, _MOST_PILOTS)
        words = np.hstack([hop[:count, :_MOST_RELAYS] for hop in self._words.pilot_symbols])
        start = -PILOT_GAP_SYMBOLS - count
        shares = self._matches(start, words) / self._chance(start, count)
        return shares.reshape(len(self), -1, _MOST_RELAYS)

    @cached_property
    def hops(self) -> Array:
        """Each burst's, or -1 where its pilots do not say."""
        best = self._pilot_matches.max(axis=2)
        return np.where(best.max(axis=1) > 1.3 * _ABOVE_CHANCE, best.argmax(axis=1), -1)

    @cached_property
    def relay_groups(self) -> tuple[int, ...]:
        """As far as they are heard."""
        counts = np.bincount(self.hops[self.hops >= 0], minlength=1)
        last = max(np.flatnonzero(counts >= max(2, len(self) / 16)), default=0)
        sizes = []
        for hop in range(1, last + 1):
            own = self._pilot_matches[self.hops == hop, hop]
            heard = own.sum(axis=0) > 0.8 * _ABOVE_CHANCE * len(own)
            sizes.append(max(1, int(np.cumprod(heard).sum())))
        return tuple(sizes)

    @cached_property
    def has_beacon(self) -> bool:
        start = -PILOT_GAP_SYMBOLS - self.pilots - self._pulse.span - BEACON_SYMBOLS
        if start < -_LEAD_SYMBOLS:
            return bool(self._layout.beacon)
        shares = self._matches(start, self._words.beacon_symbols(0)[:, None])
        return bool(np.quantile(shares, 0.9) > 0.4)  # Chance gives under 0.2.

    @cached_property
    def relay_delay_cycles(self) -> int | None:
        """By which of the first relays' bursts repeats the data of a burst of the sources."""
        data = self._at(self.known + 32, 256)  # Past the header, which changes little.
        sent, forwarded = np.flatnonzero(self.hops == 0), np.flatnonzero(self.hops == 1)
        if data.shape[1] < 64 or not len(sent) or not len(forwarded):
            return None
        data = data / (np.linalg.norm(data, axis=(1, 2), keepdims=True) + 1e-30)
        shares = np.sum(
            np.abs(np.einsum("fna,snb->fsab", data[forwarded].conj(), data[sent])) ** 2, axis=(2, 3)
        )
        lags = self._times[forwarded, None] - self._times[sent]
        cycles = np.round((lags / self.spacing - 1) / (1 + len(self.relay_groups)))
        repeats = (shares > 20 / data.shape[1]) & (cycles > 0)
        return int(np.median(cycles[repeats])) if repeats.any() else None

    @cached_property
    def _quiet_power(self) -> Array:
        """For each burst: in the gap after its pilots, or if echoes fill that, before them."""
        start = max(-PILOT_GAP_SYMBOLS - self.pilots - 8, -_LEAD_SYMBOLS)
        gap, before = (np.mean(np.abs(self._at(at, 6)) ** 2, axis=(1, 2)) for at in (-6, start))
        return gap if np.median(gap) < 1.5 * np.median(before) else before

    @cached_property
    def snr_db(self) -> float:
        """The sources' bursts against the silence round them, so distortion does not count."""
        own = self.hops == 0 if np.any(self.hops == 0) else np.ones(len(self), bool)
        power = np.mean(np.abs(self._at(0, 128)[own]) ** 2)
        return 10 * math.log10(max(power / (np.median(self._quiet_power[own]) + 1e-30) - 1, 0.1))
