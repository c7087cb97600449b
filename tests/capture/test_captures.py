import json
import shutil
import signal
import subprocess
import time

import numpy as np
import pytest
import sigmf
from scipy import signal as dsp
from support import ROOT, command, run, sdrwsn_cli

import sdrwsn
from sdrwsn.testing import assert_replays, find_captures

CAPTURE = ROOT / "captures" / "three-hop"
ROUGH = {"channel.snr_db": 13, "nodes.destination.losses_per_s": 30}


@pytest.fixture
def copy(tmp_path):
    return shutil.copytree(CAPTURE, tmp_path / "copy")


def edit_metadata(folder, change):
    path = folder / "destination.sigmf-meta"
    metadata = json.loads(path.read_text())
    change(metadata["global"])
    path.write_text(json.dumps(metadata))


@pytest.mark.parametrize("capture", find_captures(ROOT / "captures"), ids=lambda path: path.name)
def test_committed_captures_replay(capture):
    assert assert_replays(capture).frames_detected >= 10


def test_a_committed_capture_still_knows_its_true_channel():
    assert assert_replays(CAPTURE, {"receiver.estimator": "perfect"}).update_rate == 0


@pytest.mark.parametrize(
    ("name", "record_format"), [("two-hop", "cf32"), ("two-hop", "cs8"), ("sync-burst", "cs16")]
)
def test_replay_repeats_the_live_run_and_sigmf_agrees(tmp_path, name, record_format):
    live = run(name, ROUGH, frames=30, record=tmp_path, record_format=record_format)
    assert live.gaps
    assert live.bit_errors
    volatile = {"wall_seconds": 0, "nodes": [], "check_failures": []}
    assert assert_replays(tmp_path).to_dict() | volatile == live.to_dict() | volatile

    theirs = sigmf.fromfile(tmp_path / "destination.sigmf-meta")
    theirs.validate()
    ours = sdrwsn.open_iq(tmp_path).read()
    np.testing.assert_array_equal(theirs.read_samples().reshape(ours.shape), ours)
    assert len(theirs.get_captures()) == live.gaps + 1
    intact = [note for note in theirs.get_annotations() if "sdrwsn:sequence" in note]
    assert len(intact) >= live.frames_ok > 0


def test_a_capture_is_whole_with_its_files_and_other_nodes(tmp_path):
    (tmp_path / "note.txt").write_bytes(bytes(range(256)) * 4)
    np.save(tmp_path / "links.npy", np.array([[[1, 1j], [1j, 1]]]))
    settings = {"payload.files": [str(tmp_path / "note.txt")], "receiver.estimator": "perfect"}
    settings |= {"channel.fading": "trace", "channel.trace": tmp_path / "links.npy"}
    settings["channel.snr_db"] = 30
    live = run("two-hop", settings, record=tmp_path / "a", record_nodes=["relay-1-2"])
    moved = (tmp_path / "a").rename(tmp_path / "b")
    (tmp_path / "links.npy").unlink()
    assert str(tmp_path) not in (moved / "destination.sigmf-meta").read_text()
    assert sdrwsn.replay(moved, receive=tmp_path / "out").bit_errors == live.bit_errors
    assert (tmp_path / "out" / "source-1.txt").read_bytes() == bytes(range(256)) * 4
    sigmf.fromfile(moved / "relay-1-2.sigmf-meta").validate()
    assert (
        sdrwsn.open_iq(moved / "relay-1-2").samples == sdrwsn.open_iq(moved / "destination").samples
    )


def test_a_damaged_copy_of_a_sent_file_is_named_and_costs_no_frames(tmp_path):
    (tmp_path / "note.txt").write_bytes(bytes(1000))
    settings = {"payload.files": [str(tmp_path / "note.txt")], "channel.snr_db": 20}
    run("direct", settings, record=tmp_path / "a")
    (tmp_path / "a" / "sent-source-1.txt").write_bytes(b"short")
    result = sdrwsn.replay(tmp_path / "a", check=True)
    assert "sent-source-1.txt has changed" in result.check_failures[0]
    assert (result.frames_ok, result.ber) == (5, None)


def test_a_capture_is_replaced_only_when_asked(copy):
    (copy / "notes.txt").write_text("mine")
    before = (copy / "destination.sigmf-data").read_bytes()
    with pytest.raises(sdrwsn.InputError, match="exists; record into another folder, or pass"):
        run("direct", frames=1, record=copy)
    with pytest.raises(sdrwsn.InputError, match="no node 'relay'"):
        run("direct", frames=1, record=copy, overwrite=True, record_nodes=["relay"])
    with pytest.raises(sdrwsn.InputError, match="not a writable folder"):
        run("direct", frames=1, record=copy, overwrite=True, receive=copy / "notes.txt" / "x")
    with pytest.raises(sdrwsn.InputError, match="something other than metrics"):
        sdrwsn.replay(copy, metrics=copy / "destination.sigmf-data", overwrite=True)
    assert (copy / "destination.sigmf-data").read_bytes() == before
    run("direct", frames=1, record=copy, overwrite=True)
    assert sdrwsn.replay(copy).flowgraph == "direct"
    assert (copy / "notes.txt").read_text() == "mine"


def test_replacing_a_capture_spares_the_user_s_own_files(copy):
    own = ["trace.npy", "source-1.sigmf-meta", "source-1.sigmf-data"]
    for name in own:
        (copy / name).write_text("mine")
    run("direct", frames=2, record=copy, overwrite=True)
    assert [(copy / name).read_text() for name in own] == ["mine"] * 3


def bare_transmission(folder, content):
    folder.mkdir()
    (folder / "sent").write_bytes(content)
    run("direct", {"channel.snr_db": 30, "payload.files": [folder / "sent"]}, record=folder)
    return (folder / "destination.sigmf-data").read_bytes()


def replay_bare(folder, iq):
    (folder / "air.cf32").write_bytes(iq)
    file = sdrwsn.open_iq(folder / "air.cf32", sample_rate=1e6)
    return sdrwsn.replay(file, flowgraph="direct", receive=folder)


@pytest.mark.parametrize(("lengths", "lost"), [((3, 8), 0), ((8, 3), 0), ((1, 1), 0), ((3, 8), 4)])
def test_two_transmissions_in_one_file_are_both_counted_and_not_spliced(tmp_path, lengths, lost):
    first, second = (bytes([n]) * (214 * length) for n, length in enumerate(lengths))
    skipped = (4 + lost) * 8 * sdrwsn.load_flowgraph("direct").layout.cycle_samples
    iq = bare_transmission(tmp_path / "a", first)
    iq += bare_transmission(tmp_path / "b", second)[skipped:]
    with pytest.warns(sdrwsn.InputWarning, match="source-1 starts again.*first transmission only"):
        assert replay_bare(tmp_path, iq).frames_ok == sum(lengths) - lost
    assert (tmp_path / "source-1.bin").read_bytes() == first


def test_a_missing_end_of_unknown_length_is_given_as_such(tmp_path):
    result = replay_bare(tmp_path, bare_transmission(tmp_path / "a", bytes(5000))[:200_000])
    assert result.sources[0].missing_frames == [(result.frames_ok, None)]


def test_a_worse_receiver_fails_the_check():
    worse = {"receiver.estimator": "nlms", "receiver.step": 0.8}
    with pytest.raises(AssertionError, match=r"frames were delivered, where \d+ were.*source-\d"):
        assert_replays(CAPTURE, worse)
    assert_replays(CAPTURE, {"receiver.bound": 4.0}, tolerance=1.0)


def test_the_receiver_does_not_use_the_channel_s_keys():
    with pytest.warns(sdrwsn.InputWarning, match="channel.snr_db is ignored"):
        assert_replays(CAPTURE, {"channel.snr_db": 40})


@pytest.mark.filterwarnings("ignore::sdrwsn.InputWarning")
@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[:9] + b"\xff\x7f" + data[11:], "sha512 mismatch"),
        (lambda data: data[: len(data) * 3 // 4 + 1], r"cut off: it holds \d+ of its \d+ samples"),
    ],
)
def test_damage_fails_the_check_by_name(copy, damage, message):
    path = copy / "destination.sigmf-data"
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(AssertionError, match=message):
        assert_replays(copy)
    with pytest.warns(sdrwsn.InputWarning, match=message):
        assert sdrwsn.replay(copy).frames_ok > 5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda g: g.update({"sdrwsn:capture_version": 2}), "capture version is 2"),
        (lambda g: g["sdrwsn:run"].update(seed="x"), "sdrwsn:run is damaged"),
        (lambda g: g["sdrwsn:flowgraph"]["frame"].update(symbols=0), "frame.symbols must be"),
        (lambda g: g["sdrwsn:flowgraph"]["payload"].update(files=["../x"]), "not a file of a"),
        (lambda g: g["sdrwsn:flowgraph"]["channel"].update(trace="/x.npy"), "not a file of a"),
    ],
)
def test_bad_metadata_is_refused(copy, change, message):
    edit_metadata(copy, change)
    with pytest.raises(sdrwsn.InputError, match=message):
        sdrwsn.replay(copy)


@pytest.mark.parametrize(("start", "up", "down"), [(31_000, 1, 1), (33_333, 12, 5), (36_100, 4, 5)])
def test_a_bare_file_replays_from_anywhere_at_any_rate(tmp_path, start, up, down):
    samples = dsp.resample_poly(sdrwsn.open_iq(CAPTURE).read()[start:], up, down)
    rate_hz = 1e6 * up / down
    samples *= np.exp(-2j * np.pi * 40e3 / rate_hz * np.arange(len(samples)))[:, None]
    samples.astype(np.complex64).tofile(tmp_path / "air_915.04MHz.cf32")
    file = sdrwsn.open_iq(tmp_path / "air_915.04MHz.cf32", sample_rate=rate_hz, channels=3)
    result = sdrwsn.replay(file, flowgraph="three-hop")
    assert result.frames_detected == 20
    assert result.frames_ok >= sdrwsn.replay(CAPTURE).frames_ok - 4
    assert (result.frames_sent, result.ber) == (None, None)


def test_a_bare_file_says_what_to_pass(tmp_path):
    path = tmp_path / "air.cf32"
    np.ones(30, np.complex64).tofile(path)
    for options, message in [
        ({}, "pass --flowgraph"),
        ({"flowgraph": "three-hop"}, "has 1 channel.*--channels"),
        ({"flowgraph": "direct"}, "pass --rate"),
    ]:
        with pytest.raises(sdrwsn.InputError, match=message):
            sdrwsn.replay(path, **options)


def test_an_excerpt_does_not_claim_the_whole_run_s_results(tmp_path):
    assert (
        sdrwsn_cli("convert", CAPTURE, tmp_path / "part.sigmf", "--start", 50_000).returncode == 0
    )
    result = sdrwsn.replay(tmp_path / "part.sigmf")
    assert (result.frames_detected, result.ber) == (20, None)
    with pytest.raises(sdrwsn.InputError, match="no expected results"):
        sdrwsn.replay(tmp_path / "part.sigmf", check=True)


@pytest.mark.slow
def test_a_recorder_that_is_killed_leaves_a_capture_that_replays(tmp_path):
    options = ["--frames", 10**6, "--set", "channel.snr_db=20", "--record", tmp_path]
    with subprocess.Popen(command("run", "direct", *options)) as process:
        data = tmp_path / "destination.sigmf-data"
        while process.poll() is None and not (data.exists() and data.stat().st_size > 1_000_003):
            time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    with pytest.warns(sdrwsn.InputWarning):
        result = sdrwsn.replay(tmp_path, check=True)
    whole_cycles = data.stat().st_size // 8 // sdrwsn.load_flowgraph("direct").layout.cycle_samples
    assert result.frames_ok == result.frames_sent >= whole_cycles - 4 > 40
    assert "unfinished" in result.check_failures[0]
