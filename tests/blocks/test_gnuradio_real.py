"""The two blocks against Debian's GNU Radio, which runs on the system's Python."""

import json
import os
import signal
import subprocess
import sys
from pathlib import Path
from subprocess import PIPE

import numpy as np
import pytest
from support import ROOT, ChunkSource, complex_normal, need_system_package

import sdrwsn
from sdrwsn import Chunk, InputError

SYSTEM_PYTHON = "/usr/bin/python3"
ANY_PORT = "tcp://127.0.0.1:*"
HANG_SECONDS = 120
READERS = {"push": "pull", "pub": "sub"}

every_mode = pytest.mark.parametrize(
    ("socket", "key", "pass_tags", "channels"),
    [
        (socket, key, pass_tags, channels)
        for socket, key in [("push", ""), ("pub", ""), ("pub", "rx0")]
        for pass_tags in (False, True)
        for channels in (1, 3)
    ],
)


@pytest.fixture(scope="module")
def environment(tmp_path_factory):
    """GNU Radio writes its preferences into the home folder, so it gets one of its own."""
    find = "import importlib.util, sys; sys.exit(not importlib.util.find_spec('gnuradio'))"
    present = Path(SYSTEM_PYTHON).exists() and not subprocess.call(
        [SYSTEM_PYTHON, "-I", "-c", find]
    )
    need_system_package(present, "gnuradio")
    return os.environ | {"HOME": str(tmp_path_factory.mktemp("home"))}


@pytest.fixture(scope="module")
def peer_process(environment):
    command = [SYSTEM_PYTHON, "-I", ROOT / "tests" / "gnuradio_peers" / "peer.py"]
    with subprocess.Popen(command, stdin=PIPE, stdout=PIPE, text=True, env=environment) as process:
        yield process
        process.kill()


@pytest.fixture
def gnuradio(peer_process):
    """Calls a job of the peer. A test that hangs fails instead."""

    def call(job, **arguments):
        print(json.dumps([job, arguments], default=str), file=peer_process.stdin, flush=True)
        return json.loads(peer_process.stdout.readline() or pytest.fail("GNU Radio has exited"))

    def give_up(*_):
        peer_process.kill()
        pytest.fail("the exchange with GNU Radio hangs")

    previous = signal.signal(signal.SIGALRM, give_up)
    signal.alarm(HANG_SECONDS)
    try:
        yield call
        call("stop")
    finally:
        signal.alarm(0)
        signal.signal(signal.SIGALRM, previous)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "samples.npy"


def noise(count, channels=1):
    return complex_normal(np.random.default_rng(4), count, channels).astype(np.complex64)


def joined(chunks):
    return np.concatenate([chunk.data for chunk in chunks])


@every_mode
def test_samples_from_gnu_radio_are_unchanged(gnuradio, path, socket, key, pass_tags, channels):
    sent = noise(20_011, channels)
    np.save(path, sent)
    alike = {"pass_tags": pass_tags, "key": key}
    address = gnuradio("send", path=path, socket=socket, tags=["intern('odd')"], **alike)
    with sdrwsn.GnuRadioSource(
        address, socket=READERS[socket], channels=channels, num_samples=len(sent), **alike
    ) as source:
        chunks = list(source)
    received = joined(chunks)
    # A subscriber joins the repeating stream anywhere.
    (first,) = np.flatnonzero(sent[:, 0] == received[0, 0]) if socket == "pub" else (0,)
    assert received.tobytes() == np.roll(sent, -first, axis=0).tobytes()
    assert chunks[0].time % len(sent) == (first if pass_tags else 0)
    assert not any(chunk.gap for chunk in chunks)


@every_mode
def test_samples_to_gnu_radio_are_unchanged(gnuradio, path, socket, key, pass_tags, channels):
    sent = noise(20_011, channels)
    alike = {"pass_tags": pass_tags, "key": key}
    with sdrwsn.GnuRadioSink(ANY_PORT, socket=socket, channels=channels, **alike) as sink:
        gnuradio("listen", address=sink.address, socket=READERS[socket], vlen=channels, **alike)
        sink(sent)
        sink(sent)  # The empty messages that end a flush do not upset GNU Radio.
        gnuradio("collect", path=path, count=2 * len(sent))
        gnuradio("stop")  # A SUB source that outlives its publisher lingers for a second.
    assert np.load(path).tobytes() == 2 * sent.tobytes()


TAG_VALUES = {
    "PMT_T": True,
    "PMT_F": False,
    "PMT_NIL": None,
    "intern('rx_fréq')": "rx_fréq",
    "from_long(-7)": -7,
    "from_long(-2**40)": -(2**40),
    "from_uint64(2**64 - 1)": 2**64 - 1,
    "from_double(915.1e6)": 915.1e6,
    "from_float(0.25)": 0.25,
    "from_complex(1.5 - 2j)": 1.5 - 2j,
    "cons(from_long(1), from_long(2))": (1, 2),
    "cons(from_long(1), cons(from_long(2), from_long(3)))": (1, (2, 3)),
    "list3(from_long(1), intern('b'), PMT_NIL)": [1, "b", None],
    "make_tuple(from_uint64(12), from_double(0.5))": (12, 0.5),
    "make_tuple()": (),
    "make_vector(2, intern('v'))": ["v", "v"],
    "to_pmt({'a': 1, 'b': {'c': (2.5, None)}})": {"a": 1, "b": {"c": (2.5, None)}},
    "to_pmt({str(n): n for n in range(200)})": {str(n): n for n in range(200)},
    "dict_add(make_dict(), intern('k'), to_pmt({'a': 1}))": {"k": {"a": 1}},
    "dict_add(make_dict(), intern('k'), PMT_NIL)": {"k": None},
    "dict_delete(to_pmt({'a': 1, 'b': 2, 'c': 3}), intern('a'))": {"b": 2, "c": 3},
    "dict_add(make_dict(), make_vector(1, PMT_T), PMT_F)": [([True], False)],
    "cons(to_pmt({'n': 2}), init_u8vector(2, [7, 255]))": ({"n": 2}, np.uint8([7, 255])),
    "init_u8vector(0, [])": np.uint8([]),
    "init_s8vector(2, [1, -2])": np.int8([1, -2]),
    "init_u16vector(2, [1, 65000])": np.uint16([1, 65000]),
    "init_s16vector(2, [1, -300])": np.int16([1, -300]),
    "init_u32vector(2, [1, 2**31])": np.uint32([1, 2**31]),
    "init_s32vector(2, [1, -70000])": np.int32([1, -70000]),
    "init_u64vector(2, [1, 2**63])": np.uint64([1, 2**63]),
    "init_s64vector(2, [1, -2**40])": np.int64([1, -(2**40)]),
    "init_f32vector(2, [1.5, -0.1])": np.float32([1.5, -0.1]),
    "init_f64vector(2, [1.5, -0.1])": np.float64([1.5, -0.1]),
    "init_c32vector(2, [1 + 2j, -0.5j + 3])": np.complex64([1 + 2j, 3 - 0.5j]),
    "init_c64vector(2, [1 + 2j, -0.1j + 3])": np.complex128([1 + 2j, 3 - 0.1j]),
}


def test_tags_from_gnu_radio_have_their_values(gnuradio, path):
    sent, tags = noise(100), []
    np.save(path, sent)
    address = gnuradio("send", path=path, pass_tags=True, tags=list(TAG_VALUES))
    with sdrwsn.GnuRadioSource(
        address, pass_tags=True, num_samples=len(sent), on_tag=tags.append
    ) as source:
        assert np.array_equal(joined(source), sent)
    # Compared as text, which tells True from 1 and one dtype from another.
    assert [repr(tuple(tag)) for tag in tags] == [
        repr((time, f"tag{time}", value, "peer")) for time, value in enumerate(TAG_VALUES.values())
    ]


GAPPY = [Chunk(noise(50)), Chunk(noise(50), 80), Chunk(noise(50), 130, gap=True)]


def test_gnu_radio_sees_gaps_as_tags(gnuradio, path):
    sink = sdrwsn.GnuRadioSink(ANY_PORT, pass_tags=True)
    gnuradio("listen", address=sink.address, pass_tags=True)
    sdrwsn.Graph().add("out", ChunkSource(GAPPY), sink).run()
    tags = gnuradio("collect", path=path, count=150)
    assert tags == [[50, "sdrwsn_gap", 30], [100, "sdrwsn_gap", 0]]


def test_gap_marks_come_back_from_gnu_radio(gnuradio):
    sink = sdrwsn.GnuRadioSink(ANY_PORT, pass_tags=True)
    address = gnuradio("relay", address=sink.address, pass_tags=True)
    with sdrwsn.GnuRadioSource(address, pass_tags=True, num_samples=150) as source:
        sdrwsn.Graph().add("out", ChunkSource(GAPPY), sink).run()
        assert [chunk.time for chunk in source if chunk.gap] == [50, 100]


@pytest.mark.parametrize(
    ("theirs", "ours", "cause"),
    [
        ({"pass_tags": True}, {}, "sends tags, but pass_tags is False"),
        ({}, {"pass_tags": True}, "sends no tag header"),
        ({}, {"channels": 2}, "partial item"),
        ({"socket": "pub", "key": "antenna0"}, {"socket": "sub"}, "sends the key 'antenna0'"),
    ],
)
def test_a_mismatch_is_named_before_any_samples(gnuradio, path, theirs, ours, cause):
    np.save(path, noise(101))
    address = gnuradio("send", path=path, **theirs)
    with sdrwsn.GnuRadioSource(address, **ours) as source, pytest.raises(InputError, match=cause):
        next(iter(source))


@pytest.mark.parametrize(
    ("frequency_offset", "epsilon", "taps"),
    [(0.003, 1.00005, ["1", "0.25+0.15j", "-0.1j"]), (-0.004, 0.99995, ["0.2j", "-0.9", "0.2"])],
)
def test_frames_decode_after_the_channel_model(gnuradio, frequency_offset, epsilon, taps):
    flowgraph = sdrwsn.load_flowgraph("direct")
    layout, rng = flowgraph.layout, np.random.default_rng(5)
    payloads = [rng.bytes(layout.payload_bytes) for _ in range(20)]
    stages = (sdrwsn.Framer, sdrwsn.Modulator, sdrwsn.PulseShaper, sdrwsn.BurstStream)
    transmitter = sdrwsn.Chain(*(stage(layout) for stage in stages))
    sent = joined(transmitter.stream(sdrwsn.PacketSource(layout, payloads)))
    model = {"frequency_offset": frequency_offset, "epsilon": epsilon, "taps": taps}

    sink, received = sdrwsn.GnuRadioSink(ANY_PORT), []
    address = gnuradio("relay", address=sink.address, model=model | {"noise_voltage": 0.1})
    source = sdrwsn.GnuRadioSource(address, num_samples=len(sent) + 1000)
    graph = sdrwsn.Graph()
    graph.add("out", ChunkSource([Chunk(np.pad(sent, [(0, 2000), (0, 0)]))]), sink)
    graph.add("in", source, sdrwsn.Receiver(flowgraph), sdrwsn.Tap(received.append))
    graph.run()

    records = joined(received)
    assert [(r["intact"], sdrwsn.payload_of(r)) for r in records] == [(True, p) for p in payloads]
    cycles_per_symbol = frequency_offset * layout.pulse.samples_per_symbol
    assert records["cfo"].mean() == pytest.approx(cycles_per_symbol, rel=0.05)


def test_the_example_runs(environment):
    command = [sys.executable, ROOT / "examples" / "gnuradio_link.py"]
    output = subprocess.check_output(command, text=True, env=environment, timeout=HANG_SECONDS)
    assert output.splitlines() == [f"frame {n}: sensor {n}: {18 + n / 2} C" for n in range(8)]


@pytest.mark.filterwarnings("error::sdrwsn.InputWarning")
@pytest.mark.parametrize("detached", [False, True])
@pytest.mark.parametrize(
    ("kind", "dtype", "is_complex", "numbers", "channels"),
    [
        ("FLOAT", "f4", True, 2, 1),
        ("FLOAT", "f4", True, 6, 3),
        ("FLOAT", "f4", False, 1, 1),
        ("DOUBLE", "f8", True, 2, 1),
        ("BYTE", "i1", True, 2, 1),
        ("SHORT", "i2", True, 1, 1),  # Interleaved shorts.
        ("SHORT", "i2", False, 2, 1),
        ("INT", "i4", False, 1, 1),
        ("LONG", "i8", False, 1, 1),
        ("LONG_LONG", "i8", True, 2, 1),
    ],
)
def test_file_meta_sink(gnuradio, tmp_path, kind, dtype, is_complex, numbers, channels, detached):
    values = np.random.default_rng(1).integers(-128, 128, 600 * numbers) / 128
    width = np.dtype(dtype).itemsize
    source, path = tmp_path / "source", tmp_path / "take.cu8"
    (values * (2.0 ** (8 * width - 1) if dtype[0] == "i" else 1)).astype(dtype).tofile(source)
    layout = {"kind": kind, "is_complex": is_complex, "item_bytes": width * numbers}
    gnuradio("file_meta", source=source, path=path, stretch=50, detached=detached, **layout)
    expected = values.view(complex) if is_complex or numbers == 2 else values
    for name in [path, f"{path}.hdr"][: 1 + detached]:
        with sdrwsn.open_iq(name) as file:
            assert (file.sample_rate, file.frequency, len(file.segments)) == (250e3, None, 1)
            np.testing.assert_array_equal(file.read(), expected.reshape(-1, channels))


@pytest.mark.filterwarnings("error::sdrwsn.InputWarning")
@pytest.mark.parametrize("detached", [False, True])
def test_file_meta_tags_give_rate_retunes_and_gaps(gnuradio, tmp_path, detached):
    def time(sample):
        return f"make_tuple(from_uint64(1700000000), from_double({0.5 + sample / 2e6}))"

    samples = np.arange(1000, dtype=np.complex64)
    source, path = tmp_path / "source", tmp_path / "take.dat"
    samples.tofile(source)
    tags = [
        (0, "rx_time", time(0)),
        (0, "rx_rate", "from_double(2e6)"),
        (0, "rx_freq", "from_double(868e6)"),
        (130, "burst", "PMT_T"),  # After it, the sink's own times lag.
        (410, "rx_time", time(410)),
        (555, "rx_freq", "from_double(869e6)"),
        (720, "rx_time", time(720 + 37)),
        (900, "rx_time", time(0)),
    ]
    layout = {"kind": "FLOAT", "is_complex": True, "item_bytes": 8, "stretch": 100}
    gnuradio("file_meta", source=source, path=path, detached=detached, tags=tags, **layout)
    with sdrwsn.open_iq(path) as file:
        assert (file.sample_rate, file.frequency) == (2e6, 868e6)
        np.testing.assert_array_equal(file.read()[:, 0], samples)
        assert file.segments == (
            (0, 555, 0, 868e6, False),
            (555, 165, 555, 869e6, False),
            (720, 180, 757, 869e6, True),
            (900, 100, 937, 869e6, True),
        )
