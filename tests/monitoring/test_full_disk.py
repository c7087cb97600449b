"""Reception goes on when files cannot grow. A limit on this process's files is the full disk."""

import json
import os
import resource
import subprocess
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from support import command, run

import sdrwsn
from sdrwsn._disk import Outages, replace_json
from sdrwsn.monitoring.metrics_file import MetricsFile
from sdrwsn.scoring.received_file import ReceivedFile

CLEAR = {"channel.snr_db": 30}
FRAME_BYTES = sdrwsn.load_flowgraph("direct").layout.payload_bytes
LIMIT = resource.getrlimit(resource.RLIMIT_FSIZE)


def free_space():
    resource.setrlimit(resource.RLIMIT_FSIZE, LIMIT)


@contextmanager
def files_up_to(size_bytes):
    resource.setrlimit(resource.RLIMIT_FSIZE, (size_bytes, LIMIT[1]))
    try:
        yield
    finally:
        free_space()


def free_space_half_way(progress):
    if progress.fraction > 0.5:
        free_space()


@pytest.fixture(autouse=True)
def _compiled_and_quick_to_retry(monkeypatch):
    run("direct", frames=1)
    for module in ("blocks.recorder", "scoring.received_file"):
        monkeypatch.setattr(f"sdrwsn.{module}.RETRY_SECONDS", 0)


@pytest.mark.parametrize("size_bytes", [0, 300_003])
def test_a_recording_carries_on_after_a_gap_with_every_sample_in_its_place(tmp_path, size_bytes):
    run("direct", CLEAR, frames=80, record=tmp_path / "whole")
    with pytest.raises(sdrwsn.RunError) as raised, files_up_to(size_bytes):
        run("direct", CLEAR, frames=80, record=tmp_path / "cut", progress=free_space_half_way)
    assert raised.value.result.frames_ok == 80
    with sdrwsn.open_iq(tmp_path / "whole") as whole, sdrwsn.open_iq(tmp_path / "cut") as cut:
        cut.verify()
        assert f"lacks {whole.samples - cut.samples} samples: the disk is full" in str(raised.value)
        assert len(cut.segments) == 1 + bool(size_bytes)
        for part in cut.segments:
            expected = whole.read(part.count, part.stream_start)
            assert (cut.read(part.count, part.file_start) == expected).all()
        assert part.stream_start + part.count == whole.samples
    assert sdrwsn.replay(tmp_path / "cut").frames_ok > 30


def test_a_recording_that_never_finds_space_replays_up_to_there(tmp_path):
    with pytest.raises(sdrwsn.RunError, match="the disk is full"), files_up_to(1_000_003):
        run("direct", CLEAR, frames=80, record=tmp_path)
    with pytest.warns(sdrwsn.InputWarning):
        result = sdrwsn.replay(tmp_path, check=True)
    assert result.frames_ok == result.frames_sent > 40
    assert "unfinished" in result.check_failures[0]


@pytest.fixture
def sending(tmp_path):
    sent = np.random.default_rng(0).bytes(80 * FRAME_BYTES)
    (tmp_path / "sent").write_bytes(sent)
    return sent, CLEAR | {"payload.files": [str(tmp_path / "sent")]}


@pytest.mark.parametrize("repair", [{}, {"payload.repair": 0.1}])
def test_a_received_file_is_whole_if_space_returns(tmp_path, sending, repair):
    sent, settings = sending

    def fill_for_a_while(progress):  # Not at once: the source needs room to encode.
        full = 0.2 < progress.fraction < 0.6
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, LIMIT[1]) if full else LIMIT)

    with files_up_to(LIMIT[0]):
        run("direct", settings | repair, receive=tmp_path, progress=fill_for_a_while)
    assert (tmp_path / "source-1.bin").read_bytes() == sent


def test_a_received_file_that_cannot_be_written_says_what_it_lacks(tmp_path, sending):
    sent, settings = sending
    lack = f"source-1.bin lacks 70 frames .* 10 to 79, from byte {10 * FRAME_BYTES}: the disk is"
    with pytest.raises(sdrwsn.RunError, match=lack) as raised, files_up_to(10 * FRAME_BYTES + 7):
        run("direct", settings, receive=tmp_path)
    (source,) = raised.value.result.sources
    assert (source.frames_ok, source.missing_frames) == (80, [(10, 79)])
    assert (tmp_path / "source-1.bin").read_bytes() == sent[: 10 * FRAME_BYTES]


def test_per_frame_data_ends_and_stays_readable(tmp_path):
    with pytest.raises(sdrwsn.RunError, match="its rows end at") as raised, files_up_to(20_000):
        run("direct", CLEAR, frames=30, per_frame=tmp_path / "rows.npy")
    assert raised.value.result.frames_ok == 30
    rows = np.load(tmp_path / "rows.npy")
    assert rows["frame"].tolist() == list(range(len(rows)))
    assert 20_000 - 2 * rows.itemsize < rows.nbytes < 20_000


def test_metrics_keep_whole_lines_and_bring_late_what_they_could_not_at_once(tmp_path):
    path, outages = tmp_path / "metrics", Outages()
    metrics = MetricsFile(path)

    def write(n):
        line = {"final": False, "links": [], "nodes": [], "events": [f"event {n}"]}
        metrics.write(line | {"sources": [{"name": "a", "newly_lost": [[n, n]]}]}, outages)

    write(0)
    with files_up_to(path.stat().st_size + 20):
        write(1)
    assert list(outages.current) == [str(path)]
    write(2)
    lines = [json.loads(line) for line in path.read_text().splitlines()]
    assert [line["events"] for line in lines] == [["event 0"], ["event 1", "event 2"]]
    assert lines[1]["sources"][0]["newly_lost"] == [[1, 1], [2, 2]]
    assert not outages.current


def test_state_is_replaced_within_the_blocks_that_it_has(tmp_path):
    def blocks():
        return {(found.st_ino, found.st_size) for found in map(os.stat, tmp_path.iterdir())}

    replace_json(tmp_path / "state.json", b"[]")
    before = blocks()
    for count in (100, 3, 200):
        replace_json(tmp_path / "state.json", json.dumps([0] * count).encode())
        assert json.loads((tmp_path / "state.json").read_text()) == [0] * count
        assert blocks() == before


def test_a_log_that_cannot_be_written_stops_no_command(tmp_path):
    with Path("/dev/full").open("w") as full:
        telling = subprocess.run(command("keys", "direct", tmp_path), stderr=full, check=False)
    assert telling.returncode == 0


def test_frames_that_wait_for_space_are_bounded_and_known_to_a_restart(tmp_path, monkeypatch):
    monkeypatch.setattr("sdrwsn.scoring.received_file.MOST_WAITING_BYTES", 3)
    layout, outages = sdrwsn.load_flowgraph("direct").layout, Outages()
    file = ReceivedFile(tmp_path / "out", 1, None, outages)
    with files_up_to(2):
        for chunk in sdrwsn.PacketSource(layout, [bytes([n]) for n in b"abcdefgh"]):
            file.write(chunk.data[0])
    assert "lacks 6 or more frames" in file.loss_if_killed()[1]
    file.close()
    assert file.path.read_bytes() == b"ab\0\0\0fgh"
    assert "lacks 3 frames that were received, among 2 to 4" in outages.losses[str(file.path)][1]
