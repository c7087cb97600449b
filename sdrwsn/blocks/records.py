"""The record types that flow between the blocks. Their fields are listed in docs/blocks.md."""

from abc import abstractmethod
from collections.abc import Iterable, Iterator
from functools import lru_cache
from typing import Any, TypeAlias

import numpy as np

from sdrwsn._types import Array
from sdrwsn.phy.layout import Layout
from sdrwsn.stream.block import Block
from sdrwsn.stream.chunk import Chunk, Port

Record: TypeAlias = Any
"""One element of a structured array."""


class RecordBlock(Block):
    """A block that takes records one at a time, which makes chunk size irrelevant."""

    output: Port
    _count = 0

    @abstractmethod
    def _handle(self, record: Record, index: int) -> Iterable[Array]:
        """Arrays of output records for the input's record number `index`."""

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        for index, record in enumerate(chunk.data, start=chunk.time):
            yield from self._numbered(self._handle(record, index))

    def reset(self) -> None:
        self._count = 0

    def _numbered(self, arrays: Iterable[Array]) -> Iterator[Chunk]:
        for records in arrays:
            self._count += len(records)
            yield Chunk(records, self._count - len(records))


def one_record(port: Port, **fields: object) -> Array:
    records = port.empty(1)
    for name, value in fields.items():
        records[name][0] = value
    return records


def _packet_fields(layout: Layout) -> list[Any]:
    return [
        ("source", np.uint8),
        ("sequence", np.uint32),
        ("last", bool),
        ("length", np.uint16),
        ("payload", np.uint8, (layout.payload_bytes,)),
    ]


def packet_port(layout: Layout) -> Port:
    return Port(_packet_fields(layout))


def bits_port(layout: Layout) -> Port:
    return Port(np.uint8, (layout.data_bits,))


def symbols_port(layout: Layout) -> Port:
    return Port(np.complex64, (layout.burst_symbols,))


@lru_cache  # One dtype for all blocks, since two equal ones take long to compare.
def burst_port(layout: Layout) -> Port:
    fields = [
        ("time", np.int64),
        ("cfo", float),
        ("samples", np.complex64, (layout.burst_samples,)),
    ]
    return Port(fields)


def slot_port(layout: Layout, antennas_per_radio: int) -> Port:
    return Port(
        [
            ("symbols", np.complex64, (layout.burst_symbols, antennas_per_radio)),
            ("tail", np.complex64, (layout.tail_symbols, antennas_per_radio)),
            ("time", float),
            ("cfo", float),
            ("timing", np.float32, (antennas_per_radio,)),
            ("epoch", np.uint32),
            ("hop", np.uint8),
            ("radio", np.uint8),
            ("heard", bool),
            ("damaged", bool),
        ]
    )


def frame_port(layout: Layout) -> Port:
    shape = (layout.preamble + layout.symbols, layout.num_branches)
    return Port(
        [
            ("symbols", np.complex64, shape),
            ("tail", np.complex64, (layout.tail_symbols, layout.num_branches)),
            ("time", float),
            ("timing", np.float32, shape[1:]),
        ]
    )


def detection_port(layout: Layout) -> Port:
    sources, count = layout.num_sources, layout.data_symbols
    return Port(
        [
            ("symbols", np.complex64, (sources, count)),
            ("llr", np.float32, (sources, layout.data_bits)),
            ("channel", np.complex64, (layout.num_branches, sources)),
            ("taps", np.complex64, (len(layout.lags), layout.num_branches, sources)),
            ("time", float),
            ("cfo", float, (sources,)),
            ("timing", np.float32, (layout.num_branches,)),
            ("error_norm", np.float32, (count,)),
            ("bound", np.float32, (count,)),
            ("training_error_norm", np.float32, (layout.training,)),
            ("updated", bool, (count,)),
            ("heard", bool, (sources,)),
        ]
    )


def received_port(layout: Layout) -> Port:
    return Port(
        [
            ("symbols", np.complex64, (layout.data_symbols,)),
            ("llr", np.float32, (layout.data_bits,)),
            ("time", float),
            ("cfo", float),
            ("intact", bool),
            *_packet_fields(layout),
            ("field", np.uint8, (-(-layout.field_bits // 8),)),
        ]
    )


def payload_of(record: Record) -> bytes:
    """The bytes that a sent or received packet record carries."""
    return record["payload"][: record["length"]].tobytes()
