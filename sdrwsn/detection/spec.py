"""What both receivers are told, and what they give."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sdrwsn._types import Array
from sdrwsn.phy.layout import Layout
from sdrwsn.sync.carriers import FRAMES_REMEMBERED
from sdrwsn.sync.correlator import offset_grid
from sdrwsn.theory.updates import whitened_bound

# How often noise alone passes for a source, in one frame.
_FALSE_PRESENCE = 1e-7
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

    @property
    def wander(self) -> float:
        return self.phase_noise + _LEAST_WANDER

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

    def of_frame(self, index: int) -> "Detection":
        return Detection(*(field[index] for field in self))
