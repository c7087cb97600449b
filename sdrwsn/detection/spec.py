"""What both receivers are told, and what they give."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple, Protocol

import numpy as np
from scipy.special import gammainccinv

from sdrwsn._types import Array
from sdrwsn.phy.constellation import QPSK
from sdrwsn.phy.layout import Layout
from sdrwsn.sync.carriers import FRAMES_REMEMBERED
from sdrwsn.sync.correlator import offset_grid
from sdrwsn.theory.updates import whitened_bound

# How often noise alone passes for a source, in one frame.
_FALSE_PRESENCE = 1e-7
# How often it passes for an echo. The frame then costs up to a hundred times as much to receive.
_FALSE_ECHO = 1e-4
# With this SINR from one tap, 20 dB, equalising would mend no bit of QPSK. Without the rule, the
# ripple of pulses that are cut to 12 symbols would pass for echoes wherever the noise is low.
_AMPLE_QPSK_SINR = 100.0
# From this share of it, 14 dB, one bit in millions is wrong. A faint echo is then left alone:
# slight differences in timing make one in most frames, and equalising it gains about 0.1 dB.
SAFE_SHARE = 0.25
# Phase wander allowed for even with perfect oscillators, in radians squared per symbol.
_LEAST_WANDER = 1e-7


@dataclass(frozen=True)
class ReceiverSpec:
    layout: Layout
    max_cfo: float
    phase_noise: float = 0.0
    """In radians squared per symbol."""
    separate_radios: bool = False
    passes: int = 1
    from_zero: bool = False
    """Whether the estimator learns from the training, or is given the fit to it."""
    taps: int | Literal["auto"] = "auto"

    @property
    def wander(self) -> float:
        return self.phase_noise + _LEAST_WANDER

    @property
    def looks_for_echoes(self) -> bool:
        return self.taps == "auto" and self.layout.most_taps > 1

    @property
    def ample_sinr(self) -> float:
        """Beyond it, echoes are not looked for. Closer points need more: 27 dB for 16QAM."""
        return _AMPLE_QPSK_SINR * (QPSK.min_distance / self.layout.constellation.min_distance) ** 2

    @cached_property
    def known(self) -> Array:
        return self.layout.known_symbols.astype(complex)

    @cached_property
    def trial_offsets(self) -> Array:
        """With a bin to spare, so that a peak at `max_cfo` has both its neighbours."""
        length = len(self.known)
        return offset_grid(self.max_cfo + 0.5 / length if self.max_cfo else 0, length)

    @cached_property
    def radio_of_branch(self) -> Array:
        antennas = np.arange(self.layout.num_branches) % self.layout.num_antennas
        return antennas if self.separate_radios else np.zeros_like(antennas)

    def least_strength(self, num_branches: int) -> float:
        """How far above the noise in its own fit a source must stand, to count as heard."""
        chance = _FALSE_PRESENCE / len(self.trial_offsets)
        return whitened_bound(chance, num_branches, len(self.known) - self.layout.num_sources) ** 2

    def least_echo(self, num_terms: int, num_trials: int = 1) -> float:
        """For a sum of so many unit terms of noise, what none of all the lags' will reach."""
        return float(gammainccinv(num_terms, _FALSE_ECHO / len(self.layout.lags) / num_trials))

    def num_residuals(self, passes_done: int, num_sources: int) -> int:
        """How many vectors the noise has been measured on."""
        return len(self.known) + passes_done * self.layout.data_symbols - num_sources

    def no_past_offsets(self) -> Array:
        return np.full((self.layout.num_sources, FRAMES_REMEMBERED), np.nan)


class ChannelState(NamedTuple):
    """The truth during a frame's data, for each of some equal parts of it."""

    channel: Array
    """(parts, branches, sources), without the sources' carriers."""
    noise_covariance: Array
    carriers: Array
    """(symbols, sources)."""

    @property
    def final_channel(self) -> Array:
        return self.channel[-1] * self.carriers[-1]


class DispersiveState(NamedTuple):
    """The same for a channel of several taps, as the receiver has sampled it."""

    taps: Array
    """(parts, `layout.lags`, branches, sources)."""
    noise_correlation: Array
    """E[noise[n] noise[n - j]^H], of shape (parts, j, branches, branches)."""
    carriers: Array


class TruthSource(Protocol):
    """The emulator's knowledge, given a frame record's `time` and `timing`."""

    is_dispersive: bool

    def __call__(self, frame_time: float) -> ChannelState: ...

    def sampled(self, frame_time: float, timing: Array) -> DispersiveState: ...

    def final_taps(self, frame_time: float, timing: Array) -> Array: ...


class Detection(NamedTuple):
    """One frame's fields of a detection record; or with a leading axis, several frames'.

    They start as zeros, and stay so for a source that is not heard.
    """

    heard: Array
    cfo: Array
    channel: Array
    symbols: Array
    llr: Array
    error_norm: Array
    bound: Array
    updated: Array
    training_error_norm: Array
    taps: Array

    def of_frame(self, index: int) -> "Detection":
        return Detection(*(field[index] for field in self))
