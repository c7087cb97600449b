"""Captures asked of a receiver that is running."""

import itertools
import shutil
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

import sdrwsn
from sdrwsn import Chunk
from sdrwsn.capture import on_request
from sdrwsn.capture.format import RunFacts
from sdrwsn.config.flowgraph import Derived
from sdrwsn.iq.sigmf_writer import SigmfWriter
from sdrwsn.testbed.asking import ask_for_capture

SOCKET, RATE_HZ, STEP = "socket", 1e5, 700


@pytest.fixture
def captures(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(on_request, "_REPORT_SECONDS", 0.01)
    derived = Derived(sdrwsn.load_flowgraph("direct", {"radio.sample_rate_hz": RATE_HZ}))
    return on_request.RequestedCaptures(derived, RunFacts(True, 0, 1000), tmp_path / "captures")


@contextmanager
def receiving(captures):
    """Each sample is its own time."""
    stop = threading.Event()

    def feed():
        for start in itertools.count(0, STEP):
            samples = np.arange(start, start + STEP).astype(np.complex64)[:, None]
            captures.add_samples(Chunk(samples, start))
            if stop.wait(0.001):
                return

    with ThreadPoolExecutor() as pool, captures.listening(Path(SOCKET)):
        feeding = pool.submit(feed)
        try:
            yield
        finally:
            stop.set()
        feeding.result()


def test_each_request_gets_just_its_samples_at_their_times(captures, tmp_path):
    with receiving(captures):
        assert (tmp_path / SOCKET).stat().st_mode & 0o777 == 0o600
        answers = {count: ask_for_capture(SOCKET, count / RATE_HZ) for count in (1, 2500)}
    assert [a["folder"][-13:] for a in answers.values()] == ["requested-001", "requested-002"]
    for count, answer in answers.items():
        with sdrwsn.open_iq(answer["folder"]) as file:
            file.verify()
            (segment,) = file.segments
            assert (segment.stream_start + np.arange(count) == file.read(10**6).real.T).all()
    assert "not running" in ask_for_capture(SOCKET, 1)["error"]


@pytest.mark.parametrize(
    ("seconds", "message"),
    [(0, "above 0"), (1e7, "at most"), ("1", "Expected `float`"), (1e6, "the disk has")],
)
def test_a_bad_request_leaves_nothing(captures, tmp_path, monkeypatch, seconds, message):
    usage = shutil.disk_usage(tmp_path)._replace(free=10**9)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    with receiving(captures):
        assert message in ask_for_capture(SOCKET, seconds)["error"]
    assert not list(tmp_path.glob("captures/*"))


def test_one_is_taken_at_a_time_and_ends_when_its_asker_hangs_up(captures, tmp_path):
    with receiving(captures):
        with socket.socket(socket.AF_UNIX) as first:
            first.connect(SOCKET)
            first.sendall(b'{"seconds": 100}\n')
            while first.recv(1000).endswith(b" 0.0}\n"):
                pass
            assert "another capture" in ask_for_capture(SOCKET, 1)["error"]
        while "error" in ask_for_capture(SOCKET, 0.001):
            time.sleep(0.01)
    with sdrwsn.open_iq(tmp_path / "captures" / "requested-001") as file:
        file.verify()
        assert 0 < file.samples < 100 * RATE_HZ


def test_a_full_disk_ends_the_capture_and_not_the_reception(captures, monkeypatch):
    append = SigmfWriter._append

    def append_once(writer, stored):
        if writer.samples:
            raise OSError(28, "No space left on device")
        append(writer, stored)

    monkeypatch.setattr(SigmfWriter, "_append", append_once)
    with receiving(captures):
        answer = ask_for_capture(SOCKET, 1)
    assert "the disk is full" in answer["error"]
    assert answer["seconds"] == STEP / RATE_HZ


def test_a_receiver_without_samples_says_so(captures, tmp_path, monkeypatch):
    monkeypatch.setattr(on_request, "_NO_SAMPLES_SECONDS", 0.05)
    with captures.listening(Path(SOCKET)):
        assert "no samples" in ask_for_capture(SOCKET, 1)["error"]
    assert not list(tmp_path.glob("captures/*"))
