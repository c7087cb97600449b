"""A relay's blocks. They use NumPy alone, which keeps a relay small."""

from collections.abc import Callable, Iterator
from typing import Literal, TypeAlias

import numpy as np

from sdrwsn._checks import check_count, check_number
from sdrwsn._types import Array
from sdrwsn.blocks.records import burst_port
from sdrwsn.phy.dc import DcTracker
from sdrwsn.phy.layout import PILOT_GAP_SYMBOLS, Layout, LayoutLike, layout_of
from sdrwsn.phy.polyphase import phasor
from sdrwsn.phy.relaying import LIMITER_LEVEL, AmplifyAndForward, Relay
from sdrwsn.stream.block import Block
from sdrwsn.stream.buffer import SampleBuffer
from sdrwsn.stream.chunk import Chunk, Port
from sdrwsn.sync.arrival import Arrival

_Burst: TypeAlias = tuple[int, float, Array | int]
"""Time, carrier offset, and the samples or 0."""


class SlotGate(Block):
    """IQ on the network's time to the bursts of `hop`. One that lost samples comes out silent."""

    output: Port

    def __init__(self, layout: LayoutLike, hop: int) -> None:
        layout = layout_of(layout)
        self.input, self.output = Port.iq(), burst_port(layout)
        self._layout = layout
        self._hop = check_count("hop", hop, 0, layout.num_hops - 1)
        self.reset()

    def reset(self) -> None:
        self._buffer = SampleBuffer(1)
        self._dc = DcTracker(self._layout)
        self._cycle = self._count = 0

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        layout, buffer, bursts = self._layout, self._buffer, []
        buffer.append(chunk)
        while buffer.origin is not None:
            due = layout.burst_start(self._cycle, self._hop)
            # Bursts that were never heard at all are skipped.
            skipped = (buffer.next_sample(due) - due) // layout.cycle_samples
            self._cycle, due = self._cycle + skipped, due + skipped * layout.cycle_samples
            if not (burst := self._cut(due)):
                break
            bursts.append(burst)
            self._cycle += 1
            buffer.release(due + layout.cycle_samples - layout.slot_samples)
        if bursts:
            self._count += len(bursts)
            yield Chunk(np.array(bursts, self.output.dtype), self._count - len(bursts))

    def _cut(self, start: int) -> _Burst | None:
        """None until all of it has arrived."""
        buffer, count = self._buffer, self._layout.burst_samples
        if start + count > buffer.end:
            return None
        whole = start >= (buffer.origin or 0) and not buffer.is_damaged(start, count)
        return start, 0.0, self._dc.remove(buffer.peek(start, count)).T if whole else 0


class LateSlotGate(SlotGate):
    """Cuts bursts where they are, however late the radios' latencies make them.

    They are looked for from `first_cycle` on. `has_latency` says what is known of this radio.
    """

    def __init__(
        self,
        layout: Layout,
        hop: int,
        max_cfo: float,
        first_cycle: int,
        has_latency: Callable[[], bool],
    ) -> None:
        self._max_cfo, self._first_cycle, self._has_latency = max_cfo, first_cycle, has_latency
        super().__init__(layout, hop)

    def reset(self) -> None:
        super().reset()
        self._arrival = Arrival(self._layout, self._max_cfo)
        self._searched_cycle = self._first_cycle - 1

    def _cut(self, start: int) -> _Burst | None:
        arrival = self._arrival
        if start + arrival.needed_samples > self._buffer.end:
            return None
        if self._cycle > self._searched_cycle:
            arrival.follow(self._buffer, start)
            self._searched_cycle = self._cycle
        if not arrival.is_found and self._has_latency():
            # Only pilots, and well clear of the slot before, whose end could be anywhere.
            return start + self._layout.search_samples, 0.0, 0
        return super()._cut(start + arrival.late_samples)


class Relaying(Block):
    """Passes bursts through a relay's `rule`, at the scale of a source of that `amplitude`.

    What the rule gives is then raised by `power_db`.
    """

    def __init__(
        self, layout: LayoutLike, rule: Relay, amplitude: float, power_db: float = 0.0
    ) -> None:
        self.input = self.output = burst_port(layout_of(layout))
        self._rule, self._amplitude = rule, check_number("amplitude", amplitude, 0, above=True)
        self._tx_amplitude = amplitude * 10 ** (power_db / 20)

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        bursts, sending = chunk.data.copy(), []
        samples = bursts["samples"]
        for index, heard in enumerate(samples * (1 / self._amplitude)):
            if (sent := self._rule.forward(heard)) is not None:
                np.multiply(sent, self._tx_amplitude, out=samples[index])
                sending.append(index)
        if len(sending) == len(bursts):
            yield chunk.with_data(bursts)
        else:
            yield from (Chunk(bursts[[index]], chunk.time + index) for index in sending)


class Amplifier(Relaying):
    """Scales bursts by `gain`, or with "auto" to the power of a source of that `amplitude`."""

    def __init__(
        self, layout: LayoutLike, gain: float | Literal["auto"] = 1.0, *, amplitude: float = 1.0
    ) -> None:
        super().__init__(layout, AmplifyAndForward(layout, gain), amplitude)


class Forwarder(Block):
    """Moves bursts to the slot of `hop`, and swaps their pilots for this relay's own.

    `position` is the relay's place in its group, from 0.
    """

    def __init__(
        self, layout: LayoutLike, hop: int, position: int = 0, *, amplitude: float = 1.0
    ) -> None:
        layout = layout_of(layout)
        self.input = self.output = burst_port(layout)
        check_count("hop", hop, 1, layout.num_hops - 1)
        check_count("position", position, 0, layout.transmitters[hop] - 1)
        check_number("amplitude", amplitude, 0, above=True)
        self._layout = layout
        self._pilots = layout.pulse.shape(amplitude * layout.pilot_symbols[hop][:, position])
        self._first_forwarded = layout.symbol_offset(layout.pilots + PILOT_GAP_SYMBOLS // 2) - 1

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        bursts, step = chunk.data.copy(), self._layout.pulse.samples_per_symbol
        bursts["time"] += self._layout.hop_delay_samples
        heads = bursts["samples"][:, : len(self._pilots)]
        heads[:, : self._first_forwarded] = 0
        # The offset heard is left in, since sending on the same oscillator undoes the relay's part
        # of it. The pilots join it, so that the whole burst is on one carrier.
        for head, cfo in zip(heads, bursts["cfo"].tolist(), strict=True):
            head += self._pilots * phasor(cfo / step, len(head)) if cfo else self._pilots
        yield chunk.with_data(bursts)


class Limiter(Block):
    """Holds the magnitude of bursts to `level`, keeping their phase. Some radios wrap past 1."""

    def __init__(self, layout: LayoutLike, level: float = LIMITER_LEVEL) -> None:
        layout = layout_of(layout)
        self.input = self.output = burst_port(layout)
        self._level = np.float32(check_number("level", level, 0, above=True))

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        magnitudes = np.abs(chunk.data["samples"])
        if not magnitudes.max(initial=0) <= self._level:
            over = magnitudes > self._level
            chunk = chunk.with_data(chunk.data.copy())
            chunk.data["samples"][over] *= self._level / magnitudes[over]
        yield chunk
