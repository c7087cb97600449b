"""The relay's role, and the paper's rule."""

import math
from abc import ABC, abstractmethod
from typing import Literal

import numpy as np

from sdrwsn._checks import check_number
from sdrwsn._types import Array
from sdrwsn.phy.layout import LayoutLike, layout_of

LIMITER_LEVEL = 0.95
"""The greatest magnitude that a node sends, against a full scale of 1."""


class Relay(ABC):
    """The role of `network.relay`: from the burst that a relay heard, the burst to send.

    Each relay has its own instance. The class's arguments are the flowgraph's `relay_options`;
    any named `layout`, `node` or `sample_rate_hz` is filled in. Any class with `forward` will do.

    >>> class Selective(Relay):
    ...     def forward(self, burst):
    ...         return burst if np.mean(abs(burst) ** 2) > 0.1 else None
    >>> Selective().forward(np.full(4, 0.01)) is None
    True
    """

    @abstractmethod
    def forward(self, burst: Array) -> Array | None:
        """`burst` has shape (layout.burst_samples,). Return the same shape, or None for silence.

        Both are scaled so that a source sends symbols of unit energy. The relay's own pilots are
        put in afterwards.
        """


class AmplifyAndForward(Relay):
    """x = `gain` y, noise and all. With "auto", gain^2 = a source's power / the power of y.

    >>> from sdrwsn import load_flowgraph
    >>> AmplifyAndForward(load_flowgraph("direct"), gain=2).forward(np.array([1, 1j]))
    array([2.+0.j, 0.+2.j])
    """

    def __init__(self, layout: LayoutLike, gain: float | Literal["auto"] = 1.0) -> None:
        layout = layout_of(layout)
        self._gain = None if gain == "auto" else check_number("gain", gain, 0)
        self._source_power = 1 / layout.pulse.samples_per_symbol
        self._measured = slice(layout.symbol_offset(layout.preamble_index), -layout.pulse.delay)

    def forward(self, burst: Array) -> Array:
        if self._gain is not None:
            return self._gain * burst
        heard = burst[self._measured].astype(complex)
        power = np.vdot(heard, heard).real / len(heard)
        return burst * (math.sqrt(self._source_power / power) if power > 1e-60 else 0.0)
