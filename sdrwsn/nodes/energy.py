"""What a transmitter spends on frames."""

import math
from collections.abc import Callable
from typing import Annotated

import msgspec
import numpy as np

from sdrwsn._types import Array
from sdrwsn.config.node_view import NodeView

_Energy = Annotated[float, msgspec.Meta(ge=0)]


class Spending(msgspec.Struct):
    """The energy that one run's transmitters spent on a frame, with its interval."""

    energy_per_frame: _Energy
    low: _Energy
    high: _Energy


class EnergyMeter:
    """Adds up the bursts of a node in `hop`, in units of one symbol of a source at 0 dB.

    On a grid of slots, a relay also forwards the noise before the first frame and after the last.
    That is left out, or a short run would seem to spend more on a frame than a long one.
    """

    def __init__(self, view: NodeView, hop: int) -> None:
        layout = view.layout
        self._unit, self._cycle_samples = view.amplitude**2, layout.cycle_samples
        self._first_time = layout.burst_start(view.first_cycle, 0) + hop * layout.hop_delay_samples
        self._forwards_noise = hop > 0 and view.network.sync != "burst"
        self.num_frames: Callable[[], float] = lambda: math.inf
        """How many the run has, as far as is known by now."""
        self.energy = self.energy_squares = 0.0

    def add(self, samples: Array, time: int) -> None:
        frame = round((time - self._first_time) / self._cycle_samples)
        if not self._forwards_noise or 0 <= frame < self.num_frames():
            energy = float(np.vdot(samples, samples).real) / self._unit
            self.energy += energy
            self.energy_squares += energy**2
