"""Putting back the time that a squelch has cut from between bursts."""

from collections.abc import Iterator

from sdrwsn.blocks.records import slot_port
from sdrwsn.phy.layout import Layout
from sdrwsn.stream.block import Block
from sdrwsn.stream.chunk import Chunk


class Respacer(Block):
    """Gives each of one radio's slots the time of its hop's next turn, so that copies pair up."""

    def __init__(self, layout: Layout) -> None:
        self.input = self.output = slot_port(layout, layout.num_antennas)
        self._layout = layout
        self.reset()

    def reset(self) -> None:
        self._cycle, self._hop = 0, -1

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        slots = chunk.data.copy()
        for index, hop in enumerate(slots["hop"].tolist()):
            if hop <= self._hop:
                self._cycle += 1
            self._hop = hop
            slots["time"][index] = self._layout.burst_start(self._cycle, hop)
        slots["epoch"] = 0
        yield chunk.with_data(slots)
