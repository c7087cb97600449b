"""Root-raised-cosine pulses."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from sdrwsn._checks import check_count, check_number
from sdrwsn._types import Array
from sdrwsn.phy.polyphase import PolyphaseFilter


@dataclass(frozen=True)
class Pulse:
    """A root-raised-cosine pulse of unit energy, cut to `span` symbols.

    Noise of variance N0 per sample therefore has variance N0 per symbol after the matched filter.
    """

    samples_per_symbol: int = 2
    rolloff: float = 0.35
    span: int = 12

    def __post_init__(self) -> None:
        check_count("samples_per_symbol", self.samples_per_symbol, 2, 32)
        check_number("rolloff", self.rolloff, 0.1, 1)
        check_count("span", self.span, 4, 64)

    @property
    def delay(self) -> int:
        """Samples from the first tap to the peak."""
        return self.span * self.samples_per_symbol // 2

    @cached_property
    def taps(self) -> Array:
        return self._at(np.arange(-self.delay, self.delay + 1)).astype(np.float32)

    @cached_property
    def matched_filter(self) -> PolyphaseFilter:
        return PolyphaseFilter(self._at, self.delay)

    def shape(self, symbols: Array) -> Array:
        """The waveform of `symbols`, tails included: symbol k peaks at `delay + k * sps`."""
        span = self.span
        rows = np.zeros((2 + -(-len(symbols) // span), span), np.complex64)
        rows.reshape(-1)[span : span + len(symbols)] = symbols
        # One matrix product is several times faster than a convolution for each phase.
        windows = np.concatenate((rows[:-1], rows[1:]), axis=1).view(np.float32)
        waveform = (windows @ self._shaping_matrix).view(np.complex64).reshape(-1)
        return waveform[: (len(symbols) - 1) * self.samples_per_symbol + len(self.taps)]

    def slope(self, symbols: Array) -> Array:
        """How the matched filter's output for `symbols` (n, m) changes per sample of delay."""
        fine = 0.01
        offsets = np.arange(-self.delay, self.delay + 1)
        rise = (
            (self._at(offsets - fine, cut=False) - self._at(offsets + fine, cut=False)) / fine / 2
        )
        response = np.convolve(self.taps, rise)
        step = self.samples_per_symbol
        response = response[2 * self.delay % step :: step]
        centre = len(response) // 2
        columns = [np.convolve(column, response)[centre:][: len(symbols)] for column in symbols.T]
        return np.stack(columns, axis=1)

    @cached_property
    def _shaping_matrix(self) -> Array:
        """From two spans of symbols to the samples of the later span, with I and Q interleaved."""
        step = self.samples_per_symbol
        tap = np.arange(self.span * step) - step * np.arange(-self.span, self.span)[:, None]
        weights = np.where((tap >= 0) & (tap < len(self.taps)), self.taps.take(tap, mode="clip"), 0)
        return np.kron(weights, np.eye(2)).astype(np.float32)

    def _at(self, offset_samples: Array, *, cut: bool = True) -> Array:
        step = self.samples_per_symbol
        scale = np.linalg.norm(self._curve(np.arange(-self.delay, self.delay + 1) / step))
        values = self._curve(offset_samples / step) / scale
        return np.where(np.abs(offset_samples) <= self.delay, values, 0) if cut else values

    def _curve(self, t: Array) -> Array:
        # Written with sinc, the usual quotient has no poles to step around.
        a = self.rolloff
        edges = sum(np.cos(np.pi * (t + q)) * np.sinc(a * t + q) for q in (0.25, -0.25))
        return (1 - a) * np.sinc((1 - a) * t) + a * edges
