import itertools
import struct
import threading

import numpy as np
import pytest
from hypothesis import given, strategies as st
from hypothesis.extra import numpy as arrays
from support import ChunkSource

from sdrwsn import Block, Chain, Chunk, Graph, InputError, Port, RunError, Tap, ZmqSink, ZmqSource
from sdrwsn.stream import wire
from sdrwsn.testing import assert_chunk_size_is_irrelevant

IQ = np.arange(20, dtype=np.complex64).reshape(10, 2)


class HoldOne(Block):
    input = output = Port.iq(2)

    def reset(self):
        self.held = []

    def process(self, chunk):
        yield from self.held
        self.held = [chunk]

    def flush(self):
        return self.held


class Fail(Block):
    def process(self, chunk):
        raise ZeroDivisionError("no luck")


def test_flush_reaches_through_a_chain():
    np.testing.assert_array_equal(Chain(HoldOne(), Chain(HoldOne(), HoldOne()))(IQ), IQ)


def test_mismatched_ports_are_refused_by_name():
    narrow = HoldOne()
    narrow.input = Port.iq(1)
    with pytest.raises(InputError, match=r"HoldOne gives complex64 of shape \(n, 2\), but HoldOne"):
        Chain(HoldOne(), narrow)
    with pytest.raises(InputError, match="not complex128"):
        HoldOne()(IQ.astype(complex))


def test_the_chunk_size_check_catches_a_block_that_depends_on_it():
    class RemoveMean(Block):
        def process(self, chunk):
            yield chunk.with_data(chunk.data - chunk.data.mean())

    assert_chunk_size_is_irrelevant(HoldOne(), IQ)
    with pytest.raises(AssertionError, match="RemoveMean gives other output"):
        assert_chunk_size_is_irrelevant(RemoveMean(), IQ)


@pytest.mark.parametrize("address", ["inproc://edge", "ipc://edge", "tcp://127.0.0.1:*"])
def test_an_edge_loses_nothing(address, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    sent = [Chunk(IQ + index, 12 * index, gap=index == 7) for index in range(300)]
    sink, got = ZmqSink(address), []
    graph = Graph().add("out", ChunkSource(sent), sink)
    graph.add("in", ZmqSource(sink.address), Tap(got.append)).run()
    assert [(c.time, c.gap, c.data.tolist()) for c in got] == [
        (c.time, c.gap, c.data.tolist()) for c in sent
    ]


def test_a_slow_reader_holds_the_sender_back():
    made, leads = itertools.count(), []
    sink, progress = ZmqSink("inproc://slow"), [0]

    def note(_):
        progress[0] = next(made)

    def read(chunk):
        threading.Event().wait(0.002)
        leads.append(progress[0] - chunk.time)

    graph = Graph().add("out", ChunkSource([Chunk(IQ[:1], n) for n in range(150)]), Tap(note), sink)
    graph.add("in", ZmqSource(sink.address), Tap(read)).run()
    assert len(leads) == 150
    assert max(leads) < 40


def test_a_failing_block_ends_every_thread_and_is_named():
    before = set(threading.enumerate())
    endless, sink = ChunkSource(itertools.repeat(Chunk(IQ))), ZmqSink("tcp://127.0.0.1:*")
    graph = Graph().add("out", endless, sink).add("in", ZmqSource(sink.address), Fail())
    graph.add("idle", ZmqSource("inproc://nobody"))
    with pytest.raises(RunError, match="in: block Fail failed: ZeroDivisionError: no luck"):
        graph.run()
    assert set(threading.enumerate()) <= before


def test_a_busy_port_is_named():
    with ZmqSink("tcp://127.0.0.1:*") as sink, pytest.raises(InputError, match="already in use"):
        ZmqSink(sink.address)


def test_the_header_is_as_the_manual_says():
    header, buffer = wire.encode(wire.Message("rx", 7, Chunk(IQ, -5, gap=True)))
    assert struct.unpack_from("<4sHHQqQ", header) == (b"SWSN", 1, 1, 7, -5, 10)
    assert header[32:] == b'{"stream": "rx", "type": "<c8", "shape": [2]}'
    assert buffer == IQ.tobytes()


@given(
    arrays.arrays(
        st.sampled_from(
            [np.dtype(t) for t in ("c8", ">i2", "?", [("a", "f8"), ("b", "u1", (3,))])]
        ),
        arrays.array_shapes(min_side=0),
    )
)
def test_any_array_of_numbers_crosses_the_wire(data):
    chunk = wire.decode(wire.encode(wire.Message("", 0, Chunk(data)))).chunk
    assert (Port.of(chunk.data), chunk.data.tobytes()) == (Port.of(data), data.tobytes())


@given(st.integers(0, 76), st.binary(min_size=1, max_size=8))
def test_a_damaged_header_is_refused_or_still_describes_its_buffer(at, junk):
    header, buffer = wire.encode(wire.Message("rx", 0, Chunk(IQ)))
    try:
        message = wire.decode([header[:at] + junk + header[at + len(junk) :], buffer])
    except InputError:
        return
    assert message.chunk.data.nbytes == len(buffer)


def test_objects_and_other_versions_are_refused():
    with pytest.raises(InputError, match="only numbers"):
        wire.encode(wire.Message("", 0, Chunk(np.array([{}]))))
    header, buffer = wire.encode(wire.Message("", 0, Chunk(IQ)))
    with pytest.raises(InputError, match="wire version 2"):
        wire.decode([b"SWSN\2" + header[5:], buffer])
    with pytest.raises(InputError, match="not a number type"):
        wire.decode([header.replace(b"<c8", b"|O"), buffer])
