"""The destination's last blocks: frames to symbols, and symbols to packets."""

from collections.abc import Callable, Iterator

import numpy as np

from sdrwsn._types import Array
from sdrwsn.blocks.records import (
    Record,
    RecordBlock,
    detection_port,
    frame_port,
    one_record,
    received_port,
)
from sdrwsn.detection.frame import ChannelState, FrameDetector
from sdrwsn.detection.kernels import BOUND, ERROR_NORM, UPDATED
from sdrwsn.phy.layout import Layout
from sdrwsn.phy.packet import unpack
from sdrwsn.phy.qpsk import qpsk_demodulate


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
        records["cfo"][0, found.sources] = found.cfo
        records["channel"][0][:, found.sources] = found.channel
        yield records


class Deframer(RecordBlock):
    """Soft symbols to packets, one per source heard. Trust only those marked `intact`."""

    def __init__(self, layout: Layout) -> None:
        self.input, self.output = detection_port(layout), received_port(layout)

    def _handle(self, record: Record, index: int) -> Iterator[Array]:
        for source in np.flatnonzero(record["heard"]).tolist():
            symbols = record["symbols"][source]
            packet, intact = unpack(qpsk_demodulate(symbols), source)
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
