"""A relay's way in when it has no timestamps."""

from sdrwsn._checks import check_count
from sdrwsn._types import Array
from sdrwsn.blocks.arguments import filled_from_flowgraph
from sdrwsn.blocks.finder_block import FinderBlock
from sdrwsn.blocks.records import burst_port, one_record
from sdrwsn.phy.layout import LayoutLike, layout_of
from sdrwsn.phy.polyphase import interpolator
from sdrwsn.sync.slot_finder import Slot


class BurstGate(FinderBlock):
    """IQ to the bursts of `hop`, found by preamble. Nothing heard, nothing given."""

    @filled_from_flowgraph
    def __init__(self, layout: LayoutLike, hop: int, *, max_cfo: float = 0.01) -> None:
        layout = layout_of(layout)
        self.output = burst_port(layout)
        self._hop = check_count("hop", hop, 0, layout.num_hops - 1)
        super().__init__(layout, [slice(0, 1)], max_cfo, on_grid=False)

    def _convert(self, slot: Slot, radio: int) -> Array | None:
        if slot.hop != self._hop or slot.damaged:
            return None
        # Shifted onto whole samples, so that the relay's own pilots line up with it.
        samples = interpolator().at(slot.samples, slot.starts[0], self._layout.burst_samples)
        return one_record(self.output, time=round(slot.time), cfo=slot.cfo, samples=samples[:, 0])
