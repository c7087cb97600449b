import gzip
import io
import json
import lzma
import os
import pickle
import signal
import subprocess
import sys
import threading
import tracemalloc
from contextlib import suppress

import numpy as np
import pytest
from foreign_files import file_meta, sdriq
from hypothesis import HealthCheck, given, settings, strategies as st
from scipy.io import savemat, wavfile
from support import command
from typer.testing import CliRunner

import sdrwsn
from sdrwsn import InputError, InputWarning, open_iq
from sdrwsn.cli.app import app
from sdrwsn.iq import pipes

LEVELS = np.random.default_rng(3).integers(-(2**15), 2**15, (9000, 2), np.int16)
SAMPLES = (LEVELS @ [1, 1j] / 2**15)[:, None]
RAW = LEVELS.tobytes()


def saved(write):
    write(stream := io.BytesIO())
    return stream.getvalue()


WAV = saved(lambda stream: wavfile.write(stream, 48_000, LEVELS))


@pytest.fixture
def piped():
    """Gives the name of a pipe that carries some pieces, as <(command) does."""
    readers = []

    def start(*pieces, endless=False):
        def feed():
            with suppress(BrokenPipeError), open(writer, "wb", buffering=0) as pipe:  # noqa: PTH123
                for piece in pieces:
                    pipe.write(piece)
                while endless:
                    pipe.write(RAW)

        reader, writer = os.pipe()
        readers.append(reader)
        threading.Thread(target=feed, daemon=True).start()
        return f"/dev/fd/{reader}"

    yield start
    for reader in readers:
        os.close(reader)


def invoke(*words):
    ran = CliRunner().invoke(app, [*map(str, words), "--json"], catch_exceptions=False)
    assert ran.exit_code == 0, ran.output
    return json.loads(ran.stdout)


@pytest.mark.parametrize(
    ("content", "datatype"),
    [
        (RAW, "cs16"),
        (WAV, None),
        (WAV + b"LIST\4\0\0\0INFO", "cs16"),
        (WAV[:40] + b"\xff\xff\xff\xff" + RAW, None),
        (WAV[:40] + bytes(4) + RAW, None),
        (gzip.compress(RAW[:999]) + gzip.compress(RAW[999:]) + bytes(7), "cs16"),
        (gzip.compress(WAV), None),
        (saved(lambda stream: np.save(stream, SAMPLES)), None),
        (saved(lambda stream: np.savez(stream, iq=SAMPLES)), None),
        (saved(lambda stream: savemat(stream, {"iq": SAMPLES})), None),
        (saved(lambda stream: np.savetxt(stream, LEVELS / 2**15, delimiter=";")), None),
        (sdriq(LEVELS), None),
        (file_meta(SAMPLES, stretch=4000), "cf32"),
    ],
    ids=[
        "raw",
        "wav",
        "trailer",
        "ffmpeg",
        "no length",
        "gzip",
        "gzip wav",
        "npy",
        "npz",
        "mat",
        "text",
        "sdriq",
        "file meta",
    ],
)
def test_formats_give_their_samples_however_they_are_cut(piped, content, datatype):
    pieces = [content[at : at + 1001] for at in range(2, len(content), 1001)]
    with open_iq(piped(content[:2], *pieces), datatype=datatype) as file:
        np.testing.assert_array_equal(np.concatenate(list(file.chunks(700))), SAMPLES)
        assert file.samples == len(SAMPLES)


def test_samples_come_before_the_end_and_a_split_one_waits_for_its_rest(tmp_path):
    os.mkfifo(path := tmp_path / "live_868M_250k.cs16")
    with path.open("r+b", buffering=0) as writer:
        writer.write(RAW[:5003])
        file = open_iq(path)
        chunks = file.chunks()
        np.testing.assert_array_equal(next(chunks), SAMPLES[:1250])
        writer.write(RAW[5003:5010])
        np.testing.assert_array_equal(next(chunks), SAMPLES[1250:1252])
    with file, pytest.warns(InputWarning, match="last 2 bytes"):
        assert not list(chunks)
    assert (file.sample_rate, file.frequency) == (250e3, 868e6)


def test_an_endless_stream_keeps_only_its_start(piped, monkeypatch):
    monkeypatch.setattr(pipes, "KEPT_BYTES", 4002)
    tracemalloc.start()
    with open_iq(piped(endless=True), datatype="cs16") as file:
        np.testing.assert_array_equal(file.read(50, start=9000 * 1000 + 7), SAMPLES[7:57])
        peak_bytes = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        with pytest.raises(InputError, match="sample 1000 has gone by"):
            file.read(1001)
        with pytest.raises(InputError, match="cannot be copied"):
            pickle.dumps(file)
    assert peak_bytes < 10e6  # Of 36 MB.
    np.testing.assert_array_equal(file.kept().read(), SAMPLES[:1000])


def test_a_sigmf_archive_is_read_whole_and_its_copy_removed(piped, tmp_path, monkeypatch):
    invoke("convert", piped(WAV), tmp_path / "take.sigmf.gz")
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    with open_iq(piped((tmp_path / "take.sigmf.gz").read_bytes())) as file:
        np.testing.assert_array_equal(file.read(), SAMPLES)
        assert file.sample_rate == 48_000
    assert [path.name for path in tmp_path.iterdir()] == ["take.sigmf.gz"]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (b"", {"datatype": "cu8"}, "sent nothing"),
        (b"abc", {"datatype": "cf32"}, r"^/dev/fd/\d+: "),
        (lzma.compress(RAW[:8]), {"datatype": "cu8"}, "compressed with xz"),
        (RAW, {}, "sample type; pass --format"),
        (RAW, {"datatype": "cs17"}, "unknown datatype"),
        (b"\x93NUMPY" + RAW, {"datatype": "cu8"}, "may hold 1 GiB"),
    ],
    ids=["empty", "no whole sample", "xz", "no type", "bad type", "too long"],
)
def test_refusals_do_not_wait_for_the_end(piped, monkeypatch, content, options, message):
    monkeypatch.setattr(pipes, "_MAX_SAVED_BYTES", 100_000)
    with pytest.raises(InputError, match=message):
        open_iq(piped(content, endless=len(content) > 100), **options)


def test_a_terminal_is_refused_and_a_redirected_file_is_read(tmp_path, monkeypatch):
    master, terminal = os.openpty()
    with os.fdopen(master), os.fdopen(terminal) as stdin:
        monkeypatch.setattr(sys, "stdin", stdin)
        with pytest.raises(InputError, match="is a terminal; pipe"):
            open_iq("-", datatype="cu8")
    (tmp_path / "take").write_bytes(RAW)
    for skipped in (0, 10):
        with (tmp_path / "take").open("rb", buffering=0) as stdin:
            monkeypatch.setattr(sys, "stdin", stdin)
            stdin.seek(4 * skipped)
            with open_iq("-", datatype="cs16") as file:
                np.testing.assert_array_equal(file.read(), SAMPLES[skipped:])


@pytest.mark.filterwarnings("ignore::sdrwsn.InputWarning")
@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from([WAV, gzip.compress(WAV)]), st.integers(0, 60), st.integers(0, 255), st.data()
)
def test_damage_gives_samples_or_a_clear_error(piped, content, at, value, data):
    damaged = content[:at] + bytes([value]) + content[at + 1 : data.draw(st.integers(61, 9000))]
    with suppress(InputError), open_iq(piped(damaged)) as file:
        assert file.read().shape == (file.samples, file.channels)


def test_info_and_convert(piped, tmp_path):
    facts = invoke("info", piped(WAV))
    assert (facts["samples"], facts["seconds"]) == (9000, 9000 / 48_000)
    assert facts["mean_power"] == pytest.approx(np.mean(abs(SAMPLES) ** 2))
    options = "--format", "cs16", "--rate", 8000, "--start", 9100
    invoke("convert", piped(endless=True), tmp_path / "a.cs16", *options, "--count", 300)
    assert (tmp_path / "a.cs16").read_bytes() == RAW[400:1600]
    invoke("convert", piped(RAW, RAW), tmp_path / "b.wav", *options)
    assert (tmp_path / "b.wav").read_bytes()[:4] == b"RIFF"
    np.testing.assert_array_equal(wavfile.read(tmp_path / "b.wav")[1], LEVELS[100:])


@pytest.mark.slow
def test_replay_delivers_while_the_pipe_is_open_and_ctrl_c_gives_the_result(tmp_path):
    settings = {"channel.snr_db": 25}
    sent = [b"reading %d" % number for number in range(3)]
    flowgraph = sdrwsn.load_flowgraph("direct", settings)
    sdrwsn.run(flowgraph, send={"source-1": sent}, record=tmp_path / "air", record_format="cs16")
    samples = (tmp_path / "air" / "destination.sigmf-data").read_bytes()
    words = ["replay", "-", "--format", "cs16", "--rate", 1e6, "--flowgraph", "direct"]
    pipe = subprocess.PIPE
    with subprocess.Popen(
        command(*words, "--messages-to", "-", "--json"), stdin=pipe, stdout=pipe
    ) as process:
        process.stdin.write(samples + samples[-400:] * 1000)
        process.stdin.flush()
        assert [json.loads(process.stdout.readline())["text"].encode() for _ in sent] == sent
        process.send_signal(signal.SIGINT)
        assert json.loads(process.stdout.read())["frames_ok"] >= 1
        assert process.wait() == 0
