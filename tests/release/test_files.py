"""Files that a release wrote still open, and today's files hold everything that they held.

The captures in captures/ and tests/experiments/sweep-version-1.jsonl have tests of their own, and
the paper's files are compared in the test that runs `sdrwsn paper`.
"""

import json
import shutil
import struct

import msgspec
import numpy as np
import pytest
import zmq
from release import files
from release.files import read_json
from release.surface import flat, outline, recorded

import sdrwsn
from sdrwsn.testing import assert_replays


@pytest.fixture(scope="module")
def todays_run(tmp_path_factory):
    files.write_run(folder := tmp_path_factory.mktemp("run"))
    return folder


@pytest.fixture
def resumed(release, tmp_path):
    """A release's `--state` and `--receive` folders, and new keys under the names that it gave."""
    for name in ("state", "received"):
        shutil.copytree(release / name, tmp_path / name)
    (tmp_path / "keys").mkdir()
    names, pairs = recorded(release, "keys")["direct"], {}
    for name in names:
        part, kind = name.split(".")
        public, secret = pairs.setdefault(part, zmq.curve_keypair())
        (tmp_path / "keys" / name).write_bytes({"public": public, "secret": secret}[kind])
    return tmp_path


def messages(release, kind):
    stored = read_json(release / "wire.json")[kind].values()
    return [[frame.encode("latin-1") for frame in message] for message in stored]


@pytest.mark.parametrize("code", files.CODES)
def test_the_air_is_sent_and_received_as_it_was(release, code):
    with np.load(release / f"air-{code}.npz") as stored:
        samples = stored["samples"]
    np.testing.assert_allclose(files.air(code), samples, atol=1e-5)
    packets = sdrwsn.Receiver(files.air_flowgraph(code))(samples)
    assert [sdrwsn.payload_of(p) for p in packets if p["intact"]] == files.AIR_PAYLOADS


def test_an_edge_sends_the_same_messages(release):
    assert files.edge_messages() == messages(release, "edge")


def test_an_edge_reads_the_old_messages(release):
    with (
        sdrwsn.ZmqSource("tcp://127.0.0.1:*", bind=True) as source,
        files.plain_socket(zmq.PAIR) as peer,
    ):
        peer.connect(source.address)
        for message in messages(release, "edge"):
            peer.send_multipart(message)
        for chunk, sent in zip(source, files.WIRE_CHUNKS, strict=True):
            assert (chunk.time, chunk.gap) == (sent.time, sent.gap)
            np.testing.assert_array_equal(chunk.data, sent.data, strict=True)


def test_a_flowgraph_opens_with_every_value(release):
    path = release / "flowgraph.toml"
    today = sdrwsn.load_flowgraph(path)
    stored = msgspec.toml.decode(path.read_text())
    (link,) = stored["channel"].pop("links")
    assert link.items() <= today.to_dict()["channel"]["links"][0].items()
    loaded = flat(today.to_dict())
    # Loading may turn an "auto" into its number.
    given = {key: value for key, value in flat(stored).items() if value != "auto"}
    assert {key: loaded[key] for key in given} == given


def test_a_capture_opens_whole(release, tmp_path):
    capture = release / "run" / "capture"
    result = assert_replays(capture)
    assert result.frames_ok == read_json(release / "run" / "result.json")["frames_ok"] > 0
    sdrwsn.replay(capture, receive=tmp_path)
    assert (tmp_path / "source-1.txt").read_bytes() == (capture / "sent-source-1.txt").read_bytes()
    with sdrwsn.open_iq(capture, recording="relay-1-1") as relay:
        relay.verify()
        assert relay.read().any()


def test_a_run_writes_every_file_and_key_that_it_wrote(release, todays_run):
    old = sorted(path for path in (release / "run").rglob("*") if path.is_file())
    new = [todays_run / path.relative_to(release / "run") for path in old]
    assert [path.name for path in new if not path.is_file()] == []
    lost = {
        before.name: outline(read_json(before)) - outline(read_json(now))
        for before, now in zip(old, new, strict=True)
        if before.suffix in (".json", ".jsonl", ".sigmf-meta")
    }
    assert lost.keys() >= {"result.json", "metrics.jsonl", "destination.sigmf-meta"}
    assert {name: keys for name, keys in lost.items() if keys} == {}


def test_an_inventory_gives_the_same_commands(release):
    old = (release / "deployment.txt").read_text().splitlines()
    new = files.deployment_plan(release.parent / "inventory.toml").splitlines()
    for before, now in zip(old, new, strict=True):
        words = iter(now.split())
        assert all(word in words for word in before.split()), f"{before}\nhas become\n{now}"


def test_a_sweep_opens_and_gives_the_same_tables(release, tmp_path):
    shutil.copy(release / "sweep" / "batches.jsonl", tmp_path)
    today = json.loads(files.printed(*files.SWEEP, "--out", tmp_path))
    assert today == read_json(tmp_path / "sweep.json")
    assert (tmp_path / "batches.jsonl").read_bytes() == (
        release / "sweep/batches.jsonl"
    ).read_bytes()
    assert (tmp_path / "sweep.png").exists()

    old = read_json(release / "sweep" / "sweep.json")
    for before, now in zip([*old.pop("points"), old], [*today["points"], today], strict=True):
        before, now = flat(before), flat(now)
        assert {key: now[key] for key in before} == pytest.approx(before)
    columns = files.columns(release / "sweep" / "sweep.csv")
    assert set(columns) <= set(files.columns(tmp_path / "sweep.csv"))


def test_keys_keep_their_names_and_are_not_made_again(release, resumed):
    old = {path.name: path.read_bytes() for path in (resumed / "keys").iterdir()}
    for name in ("keys", "new"):
        files.printed("keys", "direct", resumed / name)
    assert {name: (resumed / "keys" / name).read_bytes() for name in old} == old
    assert {len((resumed / "new" / name).read_bytes()) for name in old} == {40}


def test_the_emulator_welcomes_an_old_node_and_carries_on_its_clock(release, resumed):
    stopped_at = read_json(resumed / "state" / "emulator.json")["time"]
    with files.slow_link(resumed, b"") as start, files.plain_socket(zmq.DEALER) as node:
        start("emulator", "--state", "state", "--wait", 0)
        node.curve_serverkey = (resumed / "keys" / "emulator.public").read_bytes()
        node.curve_publickey = (resumed / "keys" / "source-1.public").read_bytes()
        node.curve_secretkey = (resumed / "keys" / "source-1.secret").read_bytes()
        node.connect(f"ipc://{resumed}/air")
        node.send_multipart(messages(release, "hello")[0])
        header, welcome = node.recv_multipart()
        assert struct.unpack_from("<4sHH", header) == (b"SWSN", 1, 8), welcome
        assert np.frombuffer(welcome)[:2].tolist() == [2e4, 915e6]
        assert struct.unpack_from("<q", node.recv_multipart()[0], 16)[0] >= stopped_at > 0


def test_the_detector_carries_on_its_count_its_metrics_and_its_file(release, resumed):
    state, message = release / "state", files.MESSAGE[::-1]
    (before,) = read_json(state / "status.json")["sources"]
    with files.slow_link(resumed, message) as start:
        start("emulator", "--fast", "--frames", files.MESSAGE_FRAMES)
        start("source-1")
        assert start("destination", *files.KEEPING_STATE).wait(240) == 0

    # The air began again with another message, so the join shows what was kept.
    kept = before["next_sequence"] * sdrwsn.load_flowgraph("direct").layout.payload_bytes
    received = (resumed / "received" / "source-1.bin").read_bytes()
    assert received == (release / "received" / "source-1.bin").read_bytes()[:kept] + message[kept:]
    (now,) = read_json(resumed / "state" / "status.json")["sources"]
    assert now.keys() >= before.keys()
    assert now["frames_lost"] == before["frames_lost"] > 0
    assert now["frames_ok"] + now["frames_lost"] == files.MESSAGE_FRAMES
    metrics = (resumed / "state" / "metrics.jsonl").read_text()
    assert metrics.startswith((state / "metrics.jsonl").read_text())


def test_a_finished_run_is_not_begun_again(release, resumed):
    shutil.copytree(release / "state-finished", resumed / "state", dirs_exist_ok=True)
    with files.slow_link(resumed, files.MESSAGE) as start:
        parts = [start(name, "--state", "state") for name in ("emulator", "destination")]
        assert [part.wait(60) for part in parts] == [0, 0]
