"""The destination's last block: detections to packets."""

from collections.abc import Iterator

import numpy as np

from sdrwsn.blocks.records import detection_port, received_port
from sdrwsn.phy.framing import decide_bits
from sdrwsn.phy.layout import LayoutLike, layout_of
from sdrwsn.phy.packet import unpack
from sdrwsn.stream.block import Block
from sdrwsn.stream.chunk import Chunk, Port


class Deframer(Block):
    """Each detection's `llr` to packets, one per source heard. Trust only those marked `intact`.

    It decodes the layout's code, if there is one.
    """

    output: Port

    def __init__(self, layout: LayoutLike) -> None:
        layout = layout_of(layout)
        self.input, self.output = detection_port(layout), received_port(layout)
        self._layout = layout
        # Any decoder is loaded now, rather than while live samples pile up.
        decide_bits(layout, np.empty((0, layout.data_bits), np.float32))
        self.reset()

    def reset(self) -> None:
        self._count = 0

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        detections = chunk.data
        rows, sources = heard = detections["heard"].nonzero()
        if not len(rows):
            return
        packets = np.empty(len(rows), self.output.dtype)
        packets["symbols"] = detections["symbols"][heard]
        packets["llr"] = llr = detections["llr"][heard]
        packets["time"] = detections["time"][rows]
        packets["cfo"] = detections["cfo"][heard]
        packets["source"] = sources
        for name, values in unpack(decide_bits(self._layout, llr), sources)._asdict().items():
            packets[name] = values
        self._count += len(packets)
        yield Chunk(packets, self._count - len(packets))
