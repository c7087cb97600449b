"""Files with repair: the code by itself, then through networks, recordings and restarts."""

import hashlib
import json
import random

import numpy as np
import pytest
from support import run
from typer.testing import CliRunner

import sdrwsn
from sdrwsn.cli.app import app
from sdrwsn.nodes.payload import RepairedPayload
from sdrwsn.phy.erasure import Interleaving
from sdrwsn.scoring.repair_advice import suggest_repair
from sdrwsn.scoring.repaired_file import RepairedFile

# 30 payload bytes a frame, and an outage that takes 8 frames.
SMALL = {"frame.symbols": 196, "frame.training": 32, "channel.fading": "none", "channel.snr_db": 25}
OUTAGE = SMALL | {"nodes.source-1.off_cycles": [4, 12]}


def make_file(folder, size, name="sent.dat"):
    (folder / name).write_bytes(random.Random(name).randbytes(size))
    return folder / name


def received(frames, lost=(), spool=None):
    file = RepairedFile(len(frames[0]), spool)
    for sequence, frame in enumerate(frames):
        if sequence not in lost:
            file.add(sequence, frame)
    return file


def frames_of(path, fraction, frame_bytes=30):
    return list(RepairedPayload(path, frame_bytes, fraction).frames_from(0))


def assert_whole(file, path):
    file.write(out := path.with_suffix(".out"), file.rebuild())
    assert out.read_bytes() == path.read_bytes()
    assert file.verified_sha256() == hashlib.sha256(path.read_bytes()).hexdigest()


def cli(*arguments, settings=None):
    options = [f"--set={key}={json.dumps(value)}" for key, value in (settings or {}).items()]
    return CliRunner().invoke(app, [*map(str, arguments), *options], env={"COLUMNS": "200"})


def test_the_frames_are_those_that_the_manual_describes(tmp_path):
    powers = [1]
    for _ in range(254):
        powers.append(powers[-1] << 1 ^ (0x11D if powers[-1] & 0x80 else 0))
    logs = {power: exponent for exponent, power in enumerate(powers)}
    path = make_file(tmp_path, 450)
    data, frames = path.read_bytes(), frames_of(path, 0.3, frame_bytes=12)
    digest = hashlib.sha256(data).digest()
    blocks, rows, extra = 3, 161, 49  # 482 shards of a byte, and at most 196 to a block
    assert len(frames) == blocks * (rows + extra)
    header = b"\xf7\xec\x01\0\0\x01\xc2" + bytes([rows, extra]) + digest[:2]
    assert {frame[:11] for frame in frames} == {header}
    assert bytes(frame[11] for frame in frames[: blocks * rows]) == data + digest + b"\0"
    turns = np.frombuffer(hashlib.shake_128(b"sdrwsn/repair/turns").digest(1020), ">u4").tolist()
    for block in range(blocks):
        shards = [frames[r * blocks + (block + turns[r]) % blocks][11] for r in range(rows + extra)]
        for r in range(rows, rows + extra):
            terms = [
                powers[(logs[x] - logs[r ^ j]) % 255] for j, x in enumerate(shards[:rows]) if x
            ]
            assert shards[r] == np.bitwise_xor.reduce(terms)


@pytest.mark.parametrize("size", [0, 1, 6, 7, 19, 400])
@pytest.mark.parametrize("frame_bytes", [30, 214])
def test_a_small_file_survives_the_loss_of_any_four_frames_in_a_row(tmp_path, size, frame_bytes):
    frames = frames_of(path := make_file(tmp_path, size), 0.01, frame_bytes)
    for first in range(len(frames)):
        assert_whole(received(frames, range(first, first + 4)), path)


def test_any_fraction_gives_about_that_many_more_frames():
    rng = random.Random(1)
    for _ in range(2000):
        shards, fraction = (
            int(10 ** rng.uniform(0, 7)),
            rng.choice([0, 10, 10 ** rng.uniform(-3, 1)]),
        )
        plan = Interleaving.choose(shards, fraction)
        assert plan.num_rows <= 255
        assert plan.num_blocks == -(-shards // plan.data_rows)
        assert 0 <= shards * (1 + fraction) <= plan.num_frames + 1e-6
        assert plan.num_frames <= 1.05 * shards * (1 + fraction) + 5


@pytest.mark.parametrize("kind", ["start", "middle", "end", "periodic", "random"])
def test_fades_and_interference_do_not_defeat_it(tmp_path, kind):
    frames = frames_of(path := make_file(tmp_path, 29_000), 0.3)
    count = len(frames)
    fade = int(0.22 * count)  # The most that any code could bear is 23%.
    lost = {
        "start": range(fade),
        "middle": range(701, 701 + fade),
        "end": range(count - fade, count),
        "periodic": range(0, count, 8),  # There are 8 blocks.
        "random": set(random.Random(2).sample(range(count), count // 8)),
    }[kind]
    assert_whole(received(frames, lost), path)


def test_too_many_losses_leave_zeros_at_the_full_length(tmp_path):
    frames = frames_of(path := make_file(tmp_path, 1000), 0.1)
    file = received(frames, range(10, 30))
    file.write(out := tmp_path / "out", file.rebuild())
    data = path.read_bytes()
    assert out.read_bytes() == data[:190] + bytes(380) + data[570:]
    assert file.verified_sha256() is None


def test_the_checksum_catches_a_frame_that_fooled_its_crc(tmp_path):
    frames = frames_of(make_file(tmp_path, 1000), 0.3)
    frames[-1] = frames[-1][:-1] + bytes([frames[-1][-1] ^ 1])
    file = received(frames, range(len(frames) - 55))  # It has 55 shards of data, so all are used.
    assert file.rebuild().all()
    assert file.verified_sha256() is None


def test_frames_of_another_file_are_left_out(tmp_path):
    file = received(frames_of(path := make_file(tmp_path, 1000), 0.3), range(1, 9))
    for sequence, frame in enumerate(frames_of(make_file(tmp_path, 1000, "other"), 0.3)):
        file.add(sequence, frame)
    assert_whole(file, path)


def test_a_restarted_receiver_keeps_its_frames_even_after_a_torn_write(tmp_path):
    frames, spool = frames_of(path := make_file(tmp_path, 1000), 0.3), tmp_path / "spool"
    received(frames[:30], spool=spool)
    spool.write_bytes(spool.read_bytes()[:-7])
    file = received(frames, range(40), spool)
    assert file.arrived.tolist() == [n < 29 or n >= 40 for n in range(len(frames))]
    assert_whole(file, path)


@pytest.mark.parametrize(("rate", "most"), [(0.01, 0.05), (0.1, 0.25), (0.5, 1.5)])
def test_the_suggested_fraction_mends_other_losses_of_that_rate(tmp_path, rate, most):
    rng, path = np.random.default_rng(3), make_file(tmp_path, 15_000)
    fraction = suggest_repair(rng.random(500) > rate, 15_000, 30)
    assert rate / (1 - rate) < fraction <= most
    frames = frames_of(path, fraction)
    assert_whole(received(frames, set(np.flatnonzero(rng.random(len(frames)) < rate))), path)


def test_without_repair_the_summary_suggests_what_then_works(tmp_path):
    path = make_file(tmp_path, 900)
    plain = cli("run", "direct", "--send", path, settings=OUTAGE)
    assert plain.exit_code == 0
    assert "source-1: DAMAGED: " in plain.stdout
    fraction = plain.stdout.split("--repair ")[1].split()[0]
    options = ["--send", path, "--receive", tmp_path / "out", "--repair"]
    assert cli("run", "direct", *options, fraction, settings=OUTAGE).exit_code == 0
    assert (tmp_path / "out" / "source-1.dat").read_bytes() == path.read_bytes()
    too_little = cli("run", "direct", "--force", *options, 0.05, settings=OUTAGE)
    assert too_little.exit_code == 1
    assert "send it with --repair" in too_little.stdout


def test_nothing_received_is_a_failure_that_says_so(tmp_path):
    options = ["--send", make_file(tmp_path, 0), "--receive", tmp_path / "out", "--repair", 0.3]
    done = cli("run", "direct", *options, settings=SMALL | {"channel.snr_db": -20})
    assert done.exit_code == 1
    assert "no frame arrived" in done.stderr
    assert "complete" not in done.stdout


def test_several_files_and_a_pattern_replay_without_the_originals(tmp_path):
    paths = [make_file(tmp_path, 700, "a.jpg"), make_file(tmp_path, 0, "b.txt")]
    air = OUTAGE | {"network.sources": 3, "network.destinations": 4, "channel.fading": "block"}
    air |= {"frame.code": "convolutional", "frame.symbols": 400}
    capture, sent = tmp_path / "capture", [path.read_bytes() for path in paths]
    live = run("direct", air | {"payload.files": paths}, repair=0.5, frames=60, record=capture)
    files = [source.file for source in live.sources]
    assert [file and file.whole for file in files] == [True, True, None]
    assert files[0].frames_repaired > 0
    for path in [*paths, *capture.glob("sent-*")]:
        path.unlink()

    with pytest.warns(sdrwsn.InputWarning, match="not beside it"):
        again = sdrwsn.replay(capture, receive=tmp_path / "again")
    bare = (capture / "destination.sigmf-data").rename(tmp_path / "air.cf32")
    flowgraph = sdrwsn.load_flowgraph("direct", air)
    iq = sdrwsn.open_iq(bare, sample_rate=1e6, channels=4)
    blind = sdrwsn.replay(iq, flowgraph=flowgraph, receive=tmp_path / "blind")
    for result in (again, blind):
        assert [source.file for source in result.sources] == files
    for folder in ("again", "blind"):
        assert [path.read_bytes() for path in sorted((tmp_path / folder).iterdir())[:2]] == sent


def test_a_replay_that_asks_for_repair_fails_if_none_was_sent(tmp_path):
    run("direct", SMALL, frames=3, record=tmp_path / "capture")
    bare = (tmp_path / "capture" / "destination.sigmf-data").rename(tmp_path / "air.cf32")
    options = ["replay", bare, "--rate", 1e6, "--flowgraph", "direct"]
    assert cli(*options, settings=SMALL).exit_code == 0
    done = cli(*options, "--repair", 0.3, settings=SMALL)
    assert done.exit_code == 1
    assert "carry no repair" in done.stderr


@pytest.mark.parametrize(
    ("settings", "options", "cause"),
    [
        ({}, {"repair": -0.1}, "payload.repair"),
        ({}, {"repair": 30}, "payload.repair"),
        ({}, {"repair": float("nan")}, "payload.repair"),
        ({}, {"repair": 0.3, "frames": 5}, "with its repair"),
        ({"payload.files": []}, {"repair": 0.3}, "none is sent"),
        ({"frame.symbols": 180}, {"repair": 0.3}, "raise frame.symbols"),
    ],
)
def test_bad_input_is_refused_before_anything_is_written(tmp_path, settings, options, cause):
    settings = {"payload.files": [make_file(tmp_path, 900)]} | settings
    with pytest.raises(sdrwsn.InputError, match=cause):
        run("direct", settings, receive=tmp_path / "out", **options)
    assert not (tmp_path / "out").exists()
