"""An amplify-and-forward relay's blocks. They use NumPy alone, which keeps a relay small."""

import math
from collections.abc import Iterator
from typing import Literal

import numpy as np

from sdrwsn._checks import check_count, check_number
from sdrwsn._types import Array
from sdrwsn.blocks.records import Record, RecordBlock, burst_port, one_record
from sdrwsn.phy.dc import DcTracker
from sdrwsn.phy.layout import PILOT_GAP_SYMBOLS, Layout
from sdrwsn.phy.polyphase import phasor
from sdrwsn.stream.block import Block
from sdrwsn.stream.buffer import SampleBuffer
from sdrwsn.stream.chunk import Chunk, Port


def _forwarded(layout: Layout) -> slice:
    """The samples of a burst that a relay passes on: all that follows the pilots."""
    return slice(layout.symbol_offset(layout.pilots + PILOT_GAP_SYMBOLS // 2) - 1, None)


class SlotGate(Block):
    """IQ on the network's time to the bursts of `hop`. One that lost samples comes out silent."""

    output: Port

    def __init__(self, layout: Layout, hop: int) -> None:
        self.input, self.output = Port.iq(), burst_port(layout)
        self._layout = layout
        self._hop = check_count("hop", hop, 0, layout.num_hops - 1)
        self.reset()

    def reset(self) -> None:
        self._buffer = SampleBuffer(1)
        self._dc = DcTracker(self._layout.pulse.samples_per_symbol)
        self._cycle = self._count = 0

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        layout, buffer = self._layout, self._buffer
        buffer.append(chunk)
        while True:
            start = layout.burst_start(self._cycle, self._hop)
            # Bursts that were never heard at all are skipped.
            self._cycle += (buffer.next_sample(start) - start) // layout.cycle_samples
            start = layout.burst_start(self._cycle, self._hop)
            if buffer.origin is None or start + layout.burst_samples > buffer.end:
                return
            bursts = one_record(self.output, time=start)
            if start >= buffer.origin and not buffer.is_damaged(start, layout.burst_samples):
                bursts["samples"] = self._dc.remove(buffer.read(start, layout.burst_samples)).T
            buffer.release(start + layout.burst_samples)
            yield Chunk(bursts, self._count)
            self._cycle += 1
            self._count += 1


class Amplifier(RecordBlock):
    """Scales bursts by `gain`, or with "auto" to the power of a source of that `amplitude`."""

    def __init__(
        self, layout: Layout, gain: float | Literal["auto"] = 1.0, *, amplitude: float = 1.0
    ) -> None:
        self.input = self.output = burst_port(layout)
        self._gain = None if gain == "auto" else check_number("gain", gain, 0)
        check_number("amplitude", amplitude, 0, above=True)
        self._target_power = amplitude**2 / layout.pulse.samples_per_symbol
        self._measured = slice(layout.symbol_offset(layout.preamble_index), -layout.pulse.delay)

    def _handle(self, record: Record, index: int) -> Iterator[Array]:
        samples, gain = record["samples"], self._gain
        if gain is None:
            heard = samples[self._measured].astype(complex)
            power = np.vdot(heard, heard).real / len(heard)
            gain = math.sqrt(self._target_power / power) if power > 1e-60 else 0.0
        yield one_record(
            self.output, time=record["time"], cfo=record["cfo"], samples=samples * gain
        )


class Forwarder(RecordBlock):
    """Moves bursts to the slot of `hop`, and swaps their pilots for this relay's own.

    `position` is the relay's place in its group, from 0.
    """

    def __init__(
        self, layout: Layout, hop: int, position: int = 0, *, amplitude: float = 1.0
    ) -> None:
        self.input = self.output = burst_port(layout)
        check_count("hop", hop, 1, layout.num_hops - 1)
        check_count("position", position, 0, layout.transmitters[hop] - 1)
        check_number("amplitude", amplitude, 0, above=True)
        self._layout = layout
        self._pilots = layout.pulse.shape(amplitude * layout.pilot_symbols[hop][:, position])

    def _handle(self, record: Record, index: int) -> Iterator[Array]:
        layout, cfo = self._layout, float(record["cfo"])
        bursts = one_record(self.output, time=record["time"] + layout.hop_delay_samples, cfo=cfo)
        samples, kept = bursts["samples"][0], _forwarded(layout)
        samples[kept] = record["samples"][kept]
        # The offset heard is left in, since sending on the same oscillator undoes the relay's part
        # of it. The pilots join it, so that the whole burst is on one carrier.
        turns = phasor(cfo / layout.pulse.samples_per_symbol, len(self._pilots)) if cfo else 1
        samples[: len(self._pilots)] += self._pilots * turns
        yield bursts


class Limiter(Block):
    """Holds the magnitude of bursts to `level`, keeping their phase. Some radios wrap past 1."""

    def __init__(self, layout: Layout, level: float = 0.95) -> None:
        self.input = self.output = burst_port(layout)
        self._level = np.float32(check_number("level", level, 0, above=True))

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        magnitudes = np.abs(chunk.data["samples"])
        over = magnitudes > self._level
        if over.any():
            chunk = chunk.with_data(chunk.data.copy())
            chunk.data["samples"][over] *= self._level / magnitudes[over]
        yield chunk
