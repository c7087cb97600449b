"""Gathering the copies of each frame, which arrive cycles apart."""

import math
from collections.abc import Iterator

import numpy as np

from sdrwsn._checks import check_count
from sdrwsn._types import Array
from sdrwsn.blocks.arguments import filled_from_flowgraph
from sdrwsn.blocks.records import frame_port, slot_port
from sdrwsn.phy.layout import LayoutLike, layout_of
from sdrwsn.phy.polyphase import phasor
from sdrwsn.stream.block import Block
from sdrwsn.stream.chunk import Chunk, Port
from sdrwsn.sync.chance import most_unexplained
from sdrwsn.sync.skews import Skews

_SLOT_FIELDS = ("time", "timing", "epoch", "hop", "radio", "heard", "damaged")
# How often a silent slot is kept as a branch, which adds some 8% to that frame's BER.
_NOISE_KEPT = 0.03


class _OpenFrame:
    __slots__ = ("copies", "finished_radios", "heard", "radio_times", "time")

    def __init__(self, time: float) -> None:
        self.time = time
        self.copies: dict[int, tuple[Array, list[float]]] = {}
        """Symbols with their tail, and each antenna's timing, by their first branch."""
        self.heard: set[int] = set()
        self.finished_radios: set[int] = set()
        self.radio_times: dict[int, float] = {}


class SlotStacker(Block):
    """Slots to frames, whose branch `hop * antennas + antenna` is zero where a copy is missing.

    Damaged slots count as missing. A frame that was heard in no slot is not given.
    `separate_radios` may drift apart, and slip against each other by up to `max_slip_samples`.
    From hop `silent_from` on, relays may send nothing, and a slot of noise counts as missing too.
    """

    output: Port

    @filled_from_flowgraph
    def __init__(
        self,
        layout: LayoutLike,
        *,
        separate_radios: bool = False,
        max_slip_samples: int = 0,
        silent_from: int | None = None,
    ) -> None:
        layout = layout_of(layout)
        self._layout = layout
        self._max_slip_samples = check_count("max_slip_samples", max_slip_samples, 0, 2**53)
        self._silent_from = (
            None if silent_from is None else check_count("silent_from", silent_from, 1, 255)
        )
        self._num_radios = layout.num_antennas if separate_radios else 1
        self._width = layout.num_antennas // self._num_radios
        self._length = layout.preamble + layout.symbols
        self.input, self.output = slot_port(layout, self._width), frame_port(layout)
        self.reset()

    def reset(self) -> None:
        self._open: list[_OpenFrame] = []
        self._closed: list[_OpenFrame] = []
        self._closed_time = -math.inf
        self._epoch = self._count = 0
        self._skews = Skews(self._layout, self._num_radios, self._max_slip_samples)

    def num_waiting(self, before: float) -> int:
        """How many frames from `before` that time are still held for more copies."""
        return sum(frame.time < before and bool(frame.heard) for frame in self._open)

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        # Frames outlast the chunk, whose sender may use its array again.
        symbols = chunk.data["symbols"][:, self._layout.preamble_index :]
        copies = np.concatenate([symbols, chunk.data["tail"]], axis=1)
        if self._silent_from:
            doubtful = (chunk.data["hop"] >= self._silent_from) & ~chunk.data["heard"]
            for index in np.flatnonzero(doubtful):
                if self._is_noise(copies[index], chunk.data["cfo"][index]):
                    copies[index] = 0
        for slot in zip(copies, *(chunk.data[name].tolist() for name in _SLOT_FIELDS), strict=True):
            self._add(*slot)
        return self._give()

    def flush(self) -> Iterator[Chunk]:
        self._close(math.inf)
        return self._give()

    def _is_noise(self, copy: Array, cfo: float) -> bool:
        """Far more lenient than the search for slots, as a copy too weak for that still helps."""
        known = self._layout.known_symbols
        words, heard = known * phasor(cfo, len(known))[:, None], copy[: len(known)].astype(complex)
        explained = np.sum(abs(words.conj().T @ heard) ** 2, axis=0) / len(known)
        least_share = 1 - most_unexplained(_NOISE_KEPT / self._width, *known.shape)
        return not np.any(explained > least_share * np.sum(abs(heard) ** 2, axis=0))

    def _add(
        self,
        copy: Array,
        start: float,
        timing: list[float],
        epoch: int,
        hop: int,
        radio: int,
        heard: bool,
        damaged: bool,
    ) -> None:
        layout = self._layout
        if epoch > self._epoch:  # Copies either side of a loss of unknown length cannot be paired.
            self._close(math.inf)
            self._epoch, self._closed_time = epoch, -math.inf
        if self._max_slip_samples and self._num_radios > 1 and heard and not damaged:
            self._skews.note(
                radio, start - hop * layout.hop_delay_samples, hop, copy[: self._length]
            )
        now = start - self._skews.samples[radio]
        time = now - hop * layout.hop_delay_samples
        if time > self._closed_time + layout.cycle_samples / 2:
            frame, branch = self._frame_at(time), hop * layout.num_antennas + radio * self._width
            if not damaged and branch not in frame.heard:
                frame.copies[branch] = copy, [time - frame.time + own for own in timing]
                if heard:
                    frame.heard.add(branch)
                    frame.radio_times.setdefault(radio, time)
            if hop == len(layout.relay_groups):
                frame.finished_radios.add(radio)
                if len(frame.finished_radios) == self._num_radios:
                    self._close(frame.time)
        if self._open:
            self._close(now - layout.pipeline_samples - layout.cycle_samples - self._skews.spread)

    def _frame_at(self, time: float) -> _OpenFrame:
        half_cycle, at = self._layout.cycle_samples / 2, len(self._open)
        while at and self._open[at - 1].time > time - half_cycle:
            at -= 1
        if at == len(self._open) or self._open[at].time > time + half_cycle:
            self._open.insert(at, _OpenFrame(time))
        return self._open[at]

    def _close(self, until: float) -> None:
        while self._open and self._open[0].time <= until:
            frame = self._open.pop(0)
            if frame.heard:
                self._closed_time = frame.time
                self._closed.append(frame)
            if len(frame.radio_times) > 1:
                self._skews.follow_drift(frame.radio_times, len(self._open))

    def _give(self) -> Iterator[Chunk]:
        frames, self._closed = self._closed, []
        if frames:
            records = self.output.empty(len(frames))
            records["time"] = [frame.time for frame in frames]
            fields = records["symbols"], records["tail"], records["timing"]
            for frame, symbols, tail, timing in zip(frames, *fields, strict=True):
                for branch, (copy, late) in frame.copies.items():
                    own = slice(branch, branch + self._width)
                    symbols[:, own], tail[:, own] = copy[: self._length], copy[self._length :]
                    timing[own] = late
            self._count += len(frames)
            yield Chunk(records, self._count - len(frames))
