"""The block that turns frames into each source's soft symbols and bits."""

from collections.abc import Callable, Iterator

import numpy as np

from sdrwsn.blocks.records import detection_port, frame_port
from sdrwsn.detection.frame import ChannelState, FrameDetector
from sdrwsn.phy.layout import Layout
from sdrwsn.stream.block import Block
from sdrwsn.stream.chunk import Chunk, Port

_BATCH_FRAMES = 32


class DetectorBlock(Block):
    """Skips frames with no source heard. `truth` gives the channel at a frame's time."""

    output: Port

    def __init__(
        self,
        layout: Layout,
        make_detector: Callable[[], FrameDetector],
        truth: Callable[[float], ChannelState] | None,
    ) -> None:
        self.input, self.output = frame_port(layout), detection_port(layout)
        self._make_detector, self._truth = make_detector, truth
        self.reset()

    def reset(self) -> None:
        self._detector = self._make_detector()
        self._count = 0

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        for first in range(0, len(chunk), _BATCH_FRAMES):
            frames = chunk.data[first : first + _BATCH_FRAMES]
            truths = list(map(self._truth, frames["time"].tolist())) if self._truth else None
            fields = self._detector.detect(frames["symbols"], truths) | {"time": frames["time"]}
            records = np.empty(len(frames), self.output.dtype)
            for name in records.dtype.names or ():
                records[name] = fields[name]
            if not (heard := fields["heard"].any(axis=1)).all():
                records = records[heard]
            if len(records):
                self._count += len(records)
                yield Chunk(records, self._count - len(records))
