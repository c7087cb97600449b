"""A relay's blocks. They use NumPy alone, which keeps a relay small."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from sdrwsn._checks import check_count, check_number
from sdrwsn.blocks.records import burst_port
from sdrwsn.phy.dc import DcTracker
from sdrwsn.phy.layout import PILOT_GAP_SYMBOLS, LayoutLike, layout_of
from sdrwsn.phy.polyphase import phasor
from sdrwsn.phy.relaying import AmplifyAndForward, Relay
from sdrwsn.stream.block import Block
from sdrwsn.stream.buffer import SampleBuffer
from sdrwsn.stream.chunk import Chunk, Port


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
            start = layout.burst_start(self._cycle, self._hop)
            # Bursts that were never heard at all are skipped.
            skipped = (buffer.next_sample(start) - start) // layout.cycle_samples
            start += skipped * layout.cycle_samples
            if start + layout.burst_samples > buffer.end:
                break
            whole = start >= buffer.origin and not buffer.is_damaged(start, layout.burst_samples)
            samples = self._dc.remove(buffer.read(start, layout.burst_samples)).T if whole else 0
            bursts.append((start, 0.0, samples))
            buffer.release(start + layout.burst_samples)
            self._cycle += skipped + 1
        if bursts:
            self._count += len(bursts)
            yield Chunk(np.array(bursts, self.output.dtype), self._count - len(bursts))


class Relaying(Block):
    """Passes bursts through a relay's `rule`, at the scale of a source of that `amplitude`."""

    def __init__(self, layout: LayoutLike, rule: Relay, amplitude: float) -> None:
        self.input = self.output = burst_port(layout_of(layout))
        self._rule, self._amplitude = rule, check_number("amplitude", amplitude, 0, above=True)

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        bursts, sending = chunk.data.copy(), []
        for index, samples in enumerate(bursts["samples"]):
            if (sent := self._rule.forward(samples * (1 / self._amplitude))) is not None:
                np.multiply(sent, self._amplitude, out=samples)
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

    def __init__(self, layout: LayoutLike, level: float = 0.95) -> None:
        layout = layout_of(layout)
        self.input = self.output = burst_port(layout)
        self._level = np.float32(check_number("level", level, 0, above=True))

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        magnitudes = np.abs(chunk.data["samples"])
        over = magnitudes > self._level
        if over.any():
            chunk = chunk.with_data(chunk.data.copy())
            chunk.data["samples"][over] *= self._level / magnitudes[over]
        yield chunk
