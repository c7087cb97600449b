"""The fast path for frames of several taps, with a built-in detector and any estimator."""

import numpy as np

from sdrwsn._types import Array
from sdrwsn.detection.kernels.constellation import points_of
from sdrwsn.detection.kernels.decisions import DETECTOR_CODES
from sdrwsn.detection.multipath.equaliser import Equaliser
from sdrwsn.detection.multipath.kernels import equaliser, stretches
from sdrwsn.detection.multipath.model import NoiseFilter
from sdrwsn.detection.multipath.stretches import Pass, Stretches
from sdrwsn.phy.constellation import Constellation


class FastStretches(Stretches):
    def __init__(self, detector: str, constellation: Constellation, start: Pass) -> None:
        super().__init__(constellation, start)
        loops, radio_of_branch, radio_snrs = start.carriers
        names, snrs = list(vars(loops)), np.r_[np.zeros(start.known.shape[1]), radio_snrs]
        rows = np.column_stack([*vars(loops).values(), snrs])  # The kernels have the same order.
        vars(loops).update(zip(names, rows.T, strict=False))  # So that they see each steer.
        self._setting = stretches.Setting(
            DETECTOR_CODES[detector],
            np.ascontiguousarray(start.branches, complex),
            len(start.known),
            start.lags.start,
            rows,
            radio_of_branch,
        )
        self._points = points_of(constellation)

    def _design(self, taps: Array, window: int) -> Equaliser:
        return Equaliser(*equaliser.design(_dense(taps), window, self._start.doubt), len(taps) - 1)

    def _detect(self, now: slice, taps: Array, noise: NoiseFilter, design: Equaliser) -> None:
        stretches.detect(
            self._setting,
            self._points,
            (now.start, now.stop),
            _dense(taps),
            _dense(noise.taps),
            noise.innovation,
            design,
            self.progress,
            self.steps,
        )


def _dense(taps: Array) -> Array:
    """One type and memory layout, or Numba would compile again for each."""
    return np.ascontiguousarray(taps, complex)
