"""A source's blocks: packets, bits, symbols, bursts."""

from collections.abc import Iterable, Iterator

import numpy as np

from sdrwsn._checks import check_count, check_number
from sdrwsn._errors import InputError
from sdrwsn._types import Array
from sdrwsn.blocks.records import (
    Record,
    RecordBlock,
    bits_port,
    burst_port,
    one_record,
    packet_port,
    payload_of,
    symbols_port,
)
from sdrwsn.phy.framing import air_bits, air_symbols
from sdrwsn.phy.layout import LayoutLike, layout_of
from sdrwsn.phy.packet import Packet, build_field
from sdrwsn.stream.block import Block, Source
from sdrwsn.stream.chunk import Chunk, Port


class PacketSource(Source):
    """Numbered packets from `source` (counted from 0).

    `data` is bytes, which are cut into full packets, or an iterable of one payload per packet.
    """

    output: Port

    def __init__(
        self,
        layout: LayoutLike,
        data: bytes | Iterable[bytes],
        source: int = 0,
        *,
        first_sequence: int = 0,
    ) -> None:
        layout = layout_of(layout)
        self.output = packet_port(layout)
        self._capacity = size = layout.payload_bytes
        self._source = check_count("source", source, 0, layout.num_sources - 1)
        if isinstance(data, bytes | bytearray):
            data = [data[at : at + size] for at in range(0, max(1, len(data)), size)]
        self._payloads = data
        self._first_sequence = check_count("first_sequence", first_sequence, 0, 2**32 - 1)

    def __iter__(self) -> Iterator[Chunk]:
        payloads = iter(self._payloads)
        payload, sequence = next(payloads, None), self._first_sequence
        while payload is not None:
            if len(payload) > self._capacity:
                raise InputError(
                    f"a frame holds {self._capacity} payload bytes, not {len(payload)}"
                )
            following = next(payloads, None)
            records = one_record(
                self.output,
                source=self._source,
                sequence=sequence % 2**32,
                last=following is None,
                length=len(payload),
            )
            records["payload"][0, : len(payload)] = np.frombuffer(payload, np.uint8)
            yield Chunk(records, sequence)
            payload, sequence = following, sequence + 1


class Framer(RecordBlock):
    """Packets to the bits on the air: header, payload and CRC-32, scrambled and perhaps coded."""

    def __init__(self, layout: LayoutLike) -> None:
        layout = layout_of(layout)
        self.input, self.output = packet_port(layout), bits_port(layout)
        self._layout = layout

    def _handle(self, record: Record, index: int) -> Iterator[Array]:
        source, sequence = int(record["source"]), int(record["sequence"])
        packet = Packet(source, sequence, payload_of(record), bool(record["last"]))
        yield air_bits(self._layout, build_field(packet, self._layout.field_bits), source)[None]


class Modulator(Block):
    """Data bits to a burst's symbols, behind the pilots, preamble and training of `source`."""

    output: Port

    def __init__(self, layout: LayoutLike, source: int = 0) -> None:
        layout = layout_of(layout)
        self.input, self.output = bits_port(layout), symbols_port(layout)
        check_count("source", source, 0, layout.num_sources - 1)
        self._layout = layout
        self._head = np.zeros(layout.burst_symbols - layout.data_symbols, np.complex64)
        self._head[: layout.pilots] = layout.pilot_symbols[0][:, source]
        self._head[layout.preamble_index :] = layout.known_symbols[:, source]

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        symbols = self.output.empty(len(chunk))
        symbols[:, : len(self._head)] = self._head
        symbols[:, len(self._head) :] = air_symbols(self._layout, chunk.data)
        yield chunk.with_data(symbols)


class PulseShaper(RecordBlock):
    """Symbols to bursts, scaled by `amplitude`. Frame k goes out in cycle `first_cycle + k`."""

    def __init__(self, layout: LayoutLike, *, amplitude: float = 1.0, first_cycle: int = 0) -> None:
        layout = layout_of(layout)
        self.input, self.output = symbols_port(layout), burst_port(layout)
        self._layout = layout
        self._amplitude = check_number("amplitude", amplitude, 0, above=True)
        self._first_cycle = check_count("first_cycle", first_cycle, 0, 2**40)

    def _handle(self, record: Record, index: int) -> Iterator[Array]:
        time = self._layout.burst_start(self._first_cycle + index, 0)
        samples = self._layout.pulse.shape(record * self._amplitude)
        yield one_record(self.output, time=time, samples=samples)


class BurstStream(Block):
    """Bursts to a continuous IQ stream from time 0, with silence between them."""

    output: Port
    _SILENCE_SAMPLES = 65_536

    def __init__(self, layout: LayoutLike) -> None:
        layout = layout_of(layout)
        self.input, self.output = burst_port(layout), Port.iq()
        self.reset()

    def reset(self) -> None:
        self._time = 0

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        for burst in chunk.data:
            start = int(burst["time"])
            if start < self._time:
                raise InputError(f"the burst at {start} overlaps the one ending at {self._time}")
            for time in range(self._time, start, self._SILENCE_SAMPLES):
                yield Chunk(self.output.empty(min(self._SILENCE_SAMPLES, start - time)), time)
            self._time = start + len(burst["samples"])
            yield Chunk(burst["samples"][:, None].copy(), start)
