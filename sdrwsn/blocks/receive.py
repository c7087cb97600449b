"""The destination's detector as a block: frames to soft symbols and soft bits."""

import math
from collections.abc import Callable, Iterator

import numpy as np

from sdrwsn._types import Array
from sdrwsn.blocks.records import Record, RecordBlock, detection_port, frame_port, one_record
from sdrwsn.detection.frame import ChannelState, FrameDetector
from sdrwsn.detection.kernels import BOUND, ERROR_NORM, UPDATED
from sdrwsn.phy.layout import Layout


class DetectorBlock(RecordBlock):
    """Frames to each source's soft symbols. `truth` gives the channel for a frame's time."""

    def __init__(
        self,
        layout: Layout,
        make_detector: Callable[[], FrameDetector],
        separate_radios: bool,
        truth: Callable[[float], ChannelState] | None,
    ) -> None:
        self.input, self.output = frame_port(layout), detection_port(layout)
        self._make_detector, self._truth = make_detector, truth
        self._radio_of_branch = (
            np.arange(layout.num_branches) % layout.num_antennas * separate_radios
        )
        self.reset()

    def reset(self) -> None:
        super().reset()
        self._detector = self._make_detector()

    def _handle(self, record: Record, index: int) -> Iterator[Array]:
        time = float(record["time"])
        truth = self._truth(time) if self._truth else None
        found = self._detector.detect(record["symbols"], self._radio_of_branch, truth)
        if found is None:
            return
        records = one_record(
            self.output,
            time=time,
            error_norm=found.trace[:, ERROR_NORM],
            bound=found.trace[:, BOUND],
            updated=found.trace[:, UPDATED],
        )
        records["heard"][0, found.sources] = True
        records["symbols"][0, found.sources] = found.symbols.T
        records["llr"][0, found.sources] = _llr(found.symbols.T)
        records["cfo"][0, found.sources] = found.cfo
        records["channel"][0][:, found.sources] = found.channel
        yield records


def _llr(symbols: Array) -> Array:
    """Each bit's log-likelihood ratio, for soft symbols of shape (sources, count)."""
    parts = np.ascontiguousarray(symbols, np.complex64).view(np.float32)
    variance = 2 * np.mean((np.abs(parts) - math.sqrt(0.5)) ** 2, axis=1, keepdims=True)
    return 2 * math.sqrt(2) * parts / np.maximum(variance, 1e-12)
