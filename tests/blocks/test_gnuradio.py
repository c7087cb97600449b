"""The two blocks against plain ZeroMQ sockets and each other. These need no GNU Radio."""

import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zmq
from support import ChunkSource, cut

import sdrwsn
from sdrwsn import Chunk, InputError
from sdrwsn.stream import gr_wire
from sdrwsn.stream.graph import pump
from sdrwsn.stream.tasks import run_tasks

ANY_PORT = "tcp://127.0.0.1:*"
# More than ZeroMQ's queues and the kernel's buffers hold between them.
OVERFLOW_SAMPLES = 8_000_000


def ramp(count, channels=1):
    return np.arange(count * channels, dtype=np.float32).astype(np.complex64).reshape(count, -1)


def places(chunks):
    return [(chunk.time, len(chunk), chunk.gap) for chunk in chunks]


@pytest.fixture
def plain_socket():
    context, sockets = zmq.Context(), []

    def make(kind, address=None):
        socket = context.socket(kind)
        sockets.append(socket)
        socket.rcvtimeo = socket.sndtimeo = 60_000
        socket.rcvhwm = 2
        socket.connect(address) if address else socket.bind(ANY_PORT)
        return socket

    yield make
    context.destroy(linger=0)


@pytest.fixture
def receive(plain_socket):
    """What a source makes of the given multipart messages."""

    def run(messages, **options):
        publishes = options.get("socket") == "sub"
        sender = plain_socket(zmq.XPUB if publishes else zmq.PUSH)
        with sdrwsn.GnuRadioSource(sender.last_endpoint.decode(), **options) as source:
            if publishes:
                sender.recv()
            for frames in messages:
                sender.send_multipart(frames)
            return list(source)

    return run


def tagged(offset, count, *tags):
    return [gr_wire.encode(gr_wire.Message(ramp(count), offset, tags))]


def test_num_samples_cuts_the_last_message_and_its_tags(receive):
    tags = []
    messages = [tagged(0, 6), [b""], tagged(6, 6, (7, "in", 1, False), (8, "out", 2, False))]
    chunks = receive(messages, pass_tags=True, num_samples=8, on_tag=tags.append)
    assert places(chunks) == [(0, 6, False), (6, 2, False)]
    assert tags == [(7, "in", 1, False)]


def test_the_idle_timeout_starts_with_the_first_samples(plain_socket):
    sender = plain_socket(zmq.PUSH)
    late = threading.Timer(0.2, sender.send, [ramp(5).tobytes()])
    with sdrwsn.GnuRadioSource(sender.last_endpoint.decode(), idle_timeout_s=0.01) as source:
        late.start()
        assert places(source) == [(0, 5, False)]
    late.join()


def test_a_jump_is_a_gap_and_a_restart_does_not_turn_time_back(receive):
    tags = []
    messages = [tagged(100, 5), tagged(105, 5), tagged(130, 5), tagged(0, 5)]
    messages.append(tagged(5, 5, (6, "k", 0, False)))
    chunks = receive(messages, pass_tags=True, num_samples=25, on_tag=tags.append)
    assert [chunk.time for chunk in chunks] == [100, 105, 130, 135, 140]
    assert [chunk.gap for chunk in chunks] == [False, False, True, True, False]
    assert [tag.time for tag in tags] == [141]


def test_offsets_reveal_too_few_channels(receive):
    with pytest.raises(InputError, match="set channels to its vector length"):
        receive([tagged(0, 10), tagged(5, 10)], pass_tags=True, num_samples=20)


def test_a_key_must_match_exactly(receive):
    messages = [[b"k10", ramp(3).tobytes()], [b"k1", ramp(4).tobytes()]]
    with pytest.warns(sdrwsn.InputWarning, match="skipping the key 'k10'"):
        assert places(receive(messages, socket="sub", key="k1", num_samples=4)) == [(0, 4, False)]


@pytest.mark.parametrize(
    ("frames", "key", "cause"),
    [([b"8 bytes!", bytes(8)], "", "sends the key '8 bytes!'"), ([b"kkkkkkkk"], "k", "no key")],
)
def test_a_key_frame_is_never_samples(receive, frames, key, cause):
    with pytest.raises(InputError, match=cause):
        receive([frames], socket="sub", key=key, num_samples=1)


@pytest.mark.parametrize(("ours", "theirs"), [("k1", ""), ("k1", "k"), ("", "k1")])
def test_the_sink_names_a_subscriber_with_another_key(plain_socket, ours, theirs):
    with sdrwsn.GnuRadioSink(ANY_PORT, socket="pub", key=ours) as sink:
        plain_socket(zmq.SUB, sink.address).subscribe(theirs)
        with pytest.raises(InputError, match="a subscriber has"):
            sink(ramp(4))


@pytest.mark.parametrize(("sends", "receives"), [("push", "pull"), ("pub", "sub")])
@pytest.mark.parametrize("sink_binds", [True, False])
def test_times_and_gaps_cross_however_the_stream_is_cut(sends, receives, sink_binds):
    data = ramp(9000, 2)
    sent = [Chunk(data[:5000], 7), Chunk(data[5000:6000], 5100), Chunk(data[6000:], 6100, True)]
    rng = np.random.default_rng(3)
    common = {"channels": 2, "pass_tags": True}
    reading = {"socket": receives, "num_samples": len(data), **common}
    if sink_binds:
        sink = sdrwsn.GnuRadioSink(ANY_PORT, socket=sends, **common)
        source = sdrwsn.GnuRadioSource(sink.address, **reading)
    else:
        source = sdrwsn.GnuRadioSource(ANY_PORT, bind=True, **reading)
        sink = sdrwsn.GnuRadioSink(source.address, socket=sends, bind=False, **common)
    received, pieces = [], ChunkSource(cut(sent, lambda: int(rng.integers(1, 6000))))
    sdrwsn.Graph().add("in", pieces, sink).add("out", source, sdrwsn.Tap(received.append)).run()
    assert np.array_equal(np.concatenate([chunk.data for chunk in received]), data)
    assert [chunk.time for chunk in received if chunk.gap] == [5100, 6100]
    assert (received[0].time, received[-1].end) == (7, 9100)


@pytest.mark.parametrize(("sends", "kind"), [("push", zmq.PULL), ("pub", zmq.SUB)])
def test_a_reader_that_is_behind_gets_the_tail(plain_socket, monkeypatch, sends, kind):
    monkeypatch.setattr("sdrwsn.stream.sockets._DRAIN_MILLISECONDS", 0)  # The flush must do it all.
    data = ramp(OVERFLOW_SAMPLES)
    sink = sdrwsn.GnuRadioSink(ANY_PORT, socket=sends)
    reader, received = plain_socket(kind, sink.address), bytearray()
    if kind == zmq.SUB:
        reader.subscribe("")
    with ThreadPoolExecutor(1) as pool:
        sending = pool.submit(pump, ChunkSource([Chunk(data)]), sink)
        while len(received) < data.nbytes:
            received += reader.recv()
            threading.Event().wait(0.0003)
        sending.result()
    assert received == data.tobytes()


@pytest.mark.parametrize("bind", [True, False])
def test_flush_ends_when_the_reader_has_left(plain_socket, bind):
    reader = None if bind else plain_socket(zmq.PULL)
    with sdrwsn.GnuRadioSink(
        ANY_PORT if bind else reader.last_endpoint.decode(), bind=bind
    ) as sink:
        reader = reader or plain_socket(zmq.PULL, sink.address)
        sink.process(Chunk(ramp(1_500_000)))
        assert reader.recv()
        reader.close()
        assert list(sink.flush()) == []


def test_without_waiting_the_loss_is_marked():
    tags = []
    with sdrwsn.GnuRadioSink(ANY_PORT, pass_tags=True, wait=False) as sink:
        sink.process(Chunk(ramp(10)))
        with sdrwsn.GnuRadioSource(sink.address, pass_tags=True, on_tag=tags.append) as source:
            time, chunks, block = 10, iter(source), ramp(OVERFLOW_SAMPLES)
            with ThreadPoolExecutor(1) as pool:
                first = pool.submit(next, chunks)
                while not first.done():
                    sink.process(Chunk(block[:1], time))
                    time += 1
                    threading.Event().wait(0.002)
                assert first.result().time >= 10
                sink.process(Chunk(block, time))
                time += len(block)
                after_gap = pool.submit(next, (chunk for chunk in chunks if chunk.gap))
                while not after_gap.done():
                    sink.process(Chunk(block[:1], time))
                    time += 1
                    threading.Event().wait(0.002)
    (tag,) = tags
    assert (tag.time, tag.key) == (after_gap.result().time, "sdrwsn_gap")
    assert tag.value > 0


@pytest.mark.parametrize("waits_in", ["source", "process", "flush"])
def test_a_waiting_block_stops_with_its_graph(plain_socket, waits_in):
    about_to_wait, ended = threading.Event(), threading.Event()

    def wait():
        sink = sdrwsn.GnuRadioSink(ANY_PORT)
        try:
            with sink, sdrwsn.GnuRadioSource(ANY_PORT, bind=True) as source:
                if waits_in == "flush":
                    plain_socket(zmq.PULL, sink.address)
                    sink.process(Chunk(ramp(2_000_000)))
                about_to_wait.set()
                calls = {"source": lambda: list(source), "process": lambda: sink(ramp(1))}
                calls.get(waits_in, sink.flush)()
        except BaseException:
            ended.set()
            raise

    def fail():
        about_to_wait.wait(60)
        raise InputError("stop")

    with pytest.raises(InputError, match="stop"):
        run_tasks({"wait": wait, "fail": fail})
    assert ended.wait(60)


@pytest.mark.parametrize(
    ("block", "options", "cause"),
    [
        ("Source", {"socket": "push"}, "socket must be 'pull' or 'sub'"),
        ("Source", {"key": "k"}, "needs socket='sub'"),
        ("Source", {"channels": 0}, "channels"),
        ("Source", {"num_samples": -1}, "num_samples"),
        ("Source", {"idle_timeout_s": 0}, "idle_timeout_s"),
        ("Source", {"on_tag": print}, "needs pass_tags"),
        ("Sink", {"socket": "sub"}, "socket must be 'push' or 'pub'"),
        ("Sink", {"socket": "pub", "key": b"k"}, "key must be a string"),
    ],
)
def test_bad_arguments_are_named(block, options, cause):
    with pytest.raises(InputError, match=cause):
        getattr(sdrwsn, f"GnuRadio{block}")(ANY_PORT, bind=True, **options)


def test_the_sink_refuses_what_the_format_cannot_carry():
    with sdrwsn.GnuRadioSink(ANY_PORT, pass_tags=True) as sink:
        with pytest.raises(InputError, match="not complex128"):
            sink.process(Chunk(np.zeros((4, 1), complex)))
        with pytest.raises(InputError, match="sample times must be from 0"):
            sink.process(Chunk(ramp(4), -1))
