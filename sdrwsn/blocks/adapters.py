"""Putting a block that takes one stream of IQ where there are bursts, or several antennas."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack

import numpy as np

from sdrwsn._types import Array
from sdrwsn.blocks.records import burst_port
from sdrwsn.phy.layout import Layout
from sdrwsn.stream.aligner import Aligner
from sdrwsn.stream.block import Block, Chain
from sdrwsn.stream.buffer import SampleBuffer
from sdrwsn.stream.chunk import Chunk, Port

# What a block holds back beyond this is taken as dropped.
_MOST_HELD_SAMPLES = 2**16


class OnBursts(Block):
    """Gives `chain` each burst as a chunk of IQ at its time, and cuts the burst back out.

    A chain that holds samples back is also given the silence between bursts, to push them out.
    """

    def __init__(self, layout: Layout, chain: Chain) -> None:
        self.input = self.output = burst_port(layout)
        self._chain, self._given = chain, SampleBuffer(1)
        self._fed_until = self._lead = 0
        self._holds_back = False

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        bursts = chunk.data.copy()
        for samples, time in zip(bursts["samples"], bursts["time"].tolist(), strict=True):
            samples[:] = self._through(samples, time)
        yield chunk.with_data(bursts)

    def close(self) -> None:
        with self._chain:
            for _ in self._chain.flush():
                pass

    def _through(self, samples: Array, time: int) -> Array:
        # If it took more silence than there was, the chain's time runs ahead from then on.
        self._lead = max(self._lead, self._fed_until - time)
        start = time + self._lead
        if self._holds_back and 0 < start - self._fed_until <= _MOST_HELD_SAMPLES:
            self._feed(Port.iq().empty(start - self._fed_until), self._fed_until)
        self._feed(samples[:, None], start)
        end = self._fed_until
        while self._given.end < end and self._fed_until - end < _MOST_HELD_SAMPLES:
            self._holds_back = True
            self._feed(Port.iq().empty(max(16, self._fed_until - end)), self._fed_until)
        burst = self._given.read(start, len(samples))[:, 0]
        self._given.release(end)
        return burst

    def _feed(self, samples: Array, time: int) -> None:
        self._fed_until = time + len(samples)
        for chunk in self._chain.process(Chunk(samples, time)):
            self._given.append(chunk)


class PerAntenna(Block):
    """Passes each antenna's IQ through its own chain, and joins them again by time."""

    def __init__(self, chains: Sequence[Chain]) -> None:
        self.input = self.output = Port.iq(len(chains))
        self._chains, self._aligner = chains, Aligner(len(chains), 16 * _MOST_HELD_SAMPLES)

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        for antenna, chain in enumerate(self._chains):
            own = chunk.with_data(np.ascontiguousarray(chunk.data[:, [antenna]]))
            yield from self._joined(antenna, chain.process(own))

    def flush(self) -> Iterator[Chunk]:
        for antenna, chain in enumerate(self._chains):
            yield from self._joined(antenna, chain.flush())
        yield from self._aligner.flush()

    def close(self) -> None:
        with ExitStack() as stack:
            for chain in self._chains:
                stack.callback(chain.close)

    def _joined(self, antenna: int, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        for chunk in chunks:
            yield from self._aligner.add(antenna, chunk)
