"""The destination's last block: detections to packets."""

from collections.abc import Iterator

import numpy as np

from sdrwsn._types import Array
from sdrwsn.blocks.records import Record, RecordBlock, detection_port, one_record, received_port
from sdrwsn.phy.layout import Layout
from sdrwsn.phy.packet import unpack


class Deframer(RecordBlock):
    """Soft bits to packets, one per source heard. Trust only those marked `intact`."""

    def __init__(self, layout: Layout) -> None:
        self.input, self.output = detection_port(layout), received_port(layout)

    def _handle(self, record: Record, index: int) -> Iterator[Array]:
        for source in np.flatnonzero(record["heard"]).tolist():
            symbols = record["symbols"][source]
            packet, intact = unpack((record["llr"][source] < 0).view(np.uint8), source)
            records = one_record(
                self.output,
                symbols=symbols,
                time=record["time"],
                cfo=record["cfo"][source],
                intact=intact,
                source=source,
                sequence=packet.sequence,
                last=packet.last,
                length=len(packet.payload),
            )
            records["payload"][0, : len(packet.payload)] = np.frombuffer(packet.payload, np.uint8)
            yield records
