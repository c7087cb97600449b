"""The block that turns frames into each source's soft symbols and bits."""

from collections.abc import Iterator

import numpy as np

from sdrwsn._types import Array
from sdrwsn.blocks.records import detection_port, frame_port
from sdrwsn.detection.receivers import FrameReceiver
from sdrwsn.detection.spec import Detection, TruthSource
from sdrwsn.stream.block import Block
from sdrwsn.stream.chunk import Chunk, Port


class DetectorBlock(Block):
    """Skips frames with no source heard. With `truth`, the channel is not estimated."""

    output: Port

    def __init__(self, receiver: FrameReceiver, truth: TruthSource | None) -> None:
        layout = receiver.spec.layout
        self.input, self.output = frame_port(layout), detection_port(layout)
        self._receiver, self._truth, self._count = receiver, truth, 0

    def reset(self) -> None:
        self._receiver.reset()
        self._count = 0

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        for first in range(0, len(chunk), self._receiver.batch_frames):
            records = self._detect(chunk.data[first : first + self._receiver.batch_frames])
            if not (heard := records["heard"].any(axis=1)).all():
                records = records[heard]
            if len(records):
                self._count += len(records)
                yield Chunk(records, self._count - len(records))

    def _detect(self, frames: Array) -> Array:
        records = np.empty(len(frames), self.output.dtype)
        # Contiguous arrays, which a record's fields are not.
        fields = [records[name] for name in Detection._fields]
        out = Detection(*(np.zeros(field.shape, field.dtype) for field in fields))
        self._receiver.detect(frames, out, self._truth)
        for field, values in zip(fields, out, strict=True):
            field[...] = values
        records["time"], records["timing"] = frames["time"], frames["timing"]
        return records
