"""A source of live messages. It sends a frame in every cycle, with or without any in it."""

import itertools
import math
from collections.abc import Callable, Iterator

import numpy as np

from sdrwsn.blocks.records import one_record, packet_port
from sdrwsn.config.node_view import NodeView
from sdrwsn.messages.framing import Packer
from sdrwsn.messages.inbox import Supply
from sdrwsn.nodes.ending import Ending, EndingRadio
from sdrwsn.nodes.payload import Messages
from sdrwsn.nodes.transmitters import SourceNode
from sdrwsn.radio.base import Radio
from sdrwsn.stream.block import Block
from sdrwsn.stream.chunk import Chunk

# Past those being built: this frame, the one that a pattern looks ahead to, and a spare.
_NOTICE_FRAMES = 3


def frames_at_once(view: NodeView) -> int:
    """The most frames that a source builds in one go, when it keeps up."""
    return view.network.relay_delay_cycles + 1


class MessageSourceNode(SourceNode):
    """With an `ending` it keeps time until the whole run ends. Without, it stops when done."""

    def __init__(
        self,
        view: NodeView,
        name: str,
        payload: Messages,
        supply: Supply,
        ending: Ending | None,
        open_radio: Callable[[], Radio],
        *taps: Block,
    ) -> None:
        super().__init__(view, name, payload, open_radio, *taps)
        self._supply, self._ending = supply, ending
        self._packer = Packer(view.layout.payload_bytes)
        self._has_ended, self._num_dropped = False, 0
        self.radio = self._clock = EndingRadio(self.radio, self._end_time)

    def _end_time(self) -> float:
        if self._ending or not self._has_ended:
            return math.inf
        return self._frame_time(self._payload.num_frames + 1)

    def _frame_time(self, sequence: int) -> int:
        return self._layout.burst_start(self._view.first_cycle + sequence, 0)

    def _packets_from(self, sequence: int) -> Iterator[Chunk]:
        port = packet_port(self._layout)
        for number in itertools.count(sequence):
            payload = self._fill(number)
            last = number == self._payload.num_frames - 1
            record = one_record(
                port, source=self._position, sequence=number, last=last, length=len(payload)
            )
            record["payload"][0, : len(payload)] = np.frombuffer(payload, np.uint8)
            yield Chunk(record, number)

    def _fill(self, sequence: int) -> bytes:
        packer, rate_hz = self._packer, self._view.sample_rate_hz
        if not self._has_ended:
            taken = self._supply.take(max(0, packer.body_bytes - packer.held_bytes))
            packer.add(taken.messages, self._clock.now / rate_hz)
            packer.skip_to(taken.next_number)
            self._num_dropped = taken.num_dropped
            # Only once nothing is left, so that a quick input always ends at the same frame.
            if taken.has_ended and not packer.held_bytes:
                self._end_after(sequence)
        return packer.frame(sequence, self._frame_time(sequence) / rate_hz, self._num_dropped)

    def _end_after(self, sequence: int) -> None:
        """Some empty frames follow. They repeat the final count, and give the others notice."""
        self._has_ended = True
        count = sequence + frames_at_once(self._view) + _NOTICE_FRAMES
        self._payload.num_frames = min(self._payload.num_frames, count)
        if self._ending:
            self._ending.enter(self._position, self._payload.num_frames)
