"""Gathering the copies of each frame, which arrive cycles apart."""

import bisect
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from sdrwsn._types import Array
from sdrwsn.blocks.records import Record, RecordBlock, frame_port, one_record, slot_port
from sdrwsn.phy.layout import Layout
from sdrwsn.stream.chunk import Chunk

_SKEW_GAIN = 0.2


@dataclass
class _OpenFrame:
    time: float
    records: Array
    heard: set[tuple[int, int]] = field(default_factory=set)
    """(hop, radio) of each copy heard."""
    finished_radios: set[int] = field(default_factory=set)
    radio_times: dict[int, float] = field(default_factory=dict)


class SlotStacker(RecordBlock):
    """Slots to frames, whose branch `hop * antennas + antenna` is zero where a copy is missing.

    Damaged slots count as missing. A frame that was heard in no slot is not given.
    """

    def __init__(self, layout: Layout, *, separate_radios: bool = False) -> None:
        self._layout = layout
        self._num_radios = layout.num_antennas if separate_radios else 1
        self._width = layout.num_antennas // self._num_radios
        self.input, self.output = slot_port(layout, self._width), frame_port(layout)
        self.reset()

    def reset(self) -> None:
        super().reset()
        self._open: list[_OpenFrame] = []
        self._closed_time = -math.inf
        self._epoch = 0
        # How far each radio's clock has run ahead of the others.
        self._skews = np.zeros(self._num_radios)

    def flush(self) -> Iterator[Chunk]:
        return self._numbered(self._close(math.inf))

    def _handle(self, record: Record, index: int) -> Iterator[Array]:
        layout = self._layout
        if record["epoch"] > self._epoch:  # Copies either side of such a loss cannot be paired.
            yield from self._close(math.inf)
            self._epoch, self._closed_time = record["epoch"], -math.inf
        hop, radio = int(record["hop"]), int(record["radio"])
        now = float(record["time"] - self._skews[radio])
        time = now - hop * layout.hop_delay_samples
        if time > self._closed_time + layout.cycle_samples / 2:
            frame = self._frame_at(time)
            self._add(frame, record, hop, radio, time)
            if len(frame.finished_radios) == self._num_radios:
                yield from self._close(frame.time)
        overdue = layout.pipeline_samples + layout.cycle_samples + np.ptp(self._skews)
        yield from self._close(now - overdue)

    def _frame_at(self, time: float) -> _OpenFrame:
        half_cycle = self._layout.cycle_samples / 2
        at = bisect.bisect(self._open, time - half_cycle, key=lambda frame: frame.time)
        if at == len(self._open) or self._open[at].time > time + half_cycle:
            self._open.insert(at, _OpenFrame(time, one_record(self.output, time=time)))
        return self._open[at]

    def _add(self, frame: _OpenFrame, record: Record, hop: int, radio: int, time: float) -> None:
        layout = self._layout
        if hop == layout.num_hops - 1:
            frame.finished_radios.add(radio)
        if record["damaged"] or (hop, radio) in frame.heard:
            return
        first = hop * layout.num_antennas + radio * self._width
        copy = record["symbols"][layout.preamble_index :]
        frame.records["symbols"][0, :, first : first + self._width] = copy
        if record["heard"]:
            frame.heard.add((hop, radio))
            frame.radio_times.setdefault(radio, time)

    def _close(self, until: float) -> Iterator[Array]:
        while self._open and self._open[0].time <= until:
            frame = self._open.pop(0)
            if frame.heard:
                self._closed_time = frame.time
                middle = sum(frame.radio_times.values()) / len(frame.radio_times)
                for radio, time in frame.radio_times.items():
                    # Frames still open were timed with older skews, hence the share.
                    self._skews[radio] += _SKEW_GAIN * (time - middle) / (1 + len(self._open))
                yield frame.records
