"""Parts that run as programs of their own, on loopback, and peers that they must not trust."""

import json
import logging
import signal
import socket
import subprocess
import threading
import time
from contextlib import ExitStack, closing
from functools import partial

import numpy as np
import pytest
import zmq
from support import command, run
from typer.testing import CliRunner

import sdrwsn
from sdrwsn import Chunk, InputError
from sdrwsn.capture.format import RunFacts
from sdrwsn.cli.app import app
from sdrwsn.config.flowgraph import Derived
from sdrwsn.emulator.server import Emulator
from sdrwsn.network.job import Job
from sdrwsn.network.standalone import start_recording
from sdrwsn.radio.emulated import EmulatorRadio
from sdrwsn.stream import wire
from sdrwsn.stream.aligner import Aligner
from sdrwsn.stream.keys import Keys
from sdrwsn.stream.peers import Endpoint, Hub, Spoke
from sdrwsn.stream.tasks import run_tasks

ANY_PORT = "tcp://127.0.0.1:*"
BURST = np.full((100, 1), 0.5, np.complex64)


@pytest.mark.slow
def test_parts_started_in_any_order_give_what_run_gives(tmp_path):
    settings = {"network.relays": [1], "network.destinations": 2, "channel.snr_db": 6}
    common = [word for key, value in settings.items() for word in ("--set", f"{key}={value}")]
    common += ["--frames", 25, "--detector", f"ipc://{tmp_path}/detector", "--json"]
    air = f"ipc://{tmp_path}/air"
    commands = {
        name: command("node", "direct", name, "--emulator", air, *common)
        for name in ("destination-2", "source-1", "detector", "relay-1-1", "destination-1")
    }
    commands["emulator"] = command("emulator", "direct", "--listen", air, *common)
    expected = run("direct", settings, frames=25)  # First, so that the parts find compiled kernels.
    with ExitStack() as stack:
        processes = {}
        for name, words in commands.items():
            processes[name] = stack.enter_context(subprocess.Popen(words, stdout=subprocess.PIPE))
            stack.callback(processes[name].kill)
        answers = {name: json.loads(p.communicate(timeout=200)[0]) for name, p in processes.items()}
    assert answers["detector"]["payload_sha256"] == expected.payload_sha256
    assert answers["detector"]["bit_errors"] == expected.bit_errors > 0
    assert answers["source-1"]["bursts"] == 25


def test_a_node_replaces_only_its_own_recording(tmp_path):
    derived = Derived(sdrwsn.load_flowgraph("two-hop"))
    run("two-hop", frames=1, record=tmp_path, record_nodes=["relay-1-1"])
    start_recording(derived, "relay-1-2", tmp_path, None, None, overwrite=False)
    start_recording(derived, "destination", tmp_path, None, None, overwrite=True)
    assert {path.stem for path in tmp_path.iterdir()} == {"relay-1-1"}


def test_a_start_that_recorded_nothing_takes_no_new_folder(tmp_path):
    derived, folders = Derived(sdrwsn.load_flowgraph("direct")), []
    for content in (b"", b"samples!", b""):
        plan = start_recording(derived, "destination", tmp_path, None, tmp_path, overwrite=False)
        folders.append(plan.folder[-3:])
        (tmp_path / folders[-1] / "destination.sigmf-data").write_bytes(content)
    assert folders == ["001", "001", "002"]


@pytest.mark.slow
def test_a_late_and_restarted_destination_accounts_for_every_frame_of_a_file(tmp_path):
    sent = np.random.default_rng(0).integers(1, 256, (3000, 214), np.uint8)
    sent.tofile(tmp_path / "sent")
    common = ["--set", f"payload.files=['{tmp_path}/sent']", "--set", "channel.snr_db=30"]
    common += ["--detector", f"ipc://{tmp_path}/detector"]
    air, status = f"ipc://{tmp_path}/air", tmp_path / "status.json"
    run("direct", frames=20)  # First, so that the parts find compiled kernels.

    def start(*words):
        process = subprocess.Popen(command(*words, *common), stdout=subprocess.PIPE)
        stack.enter_context(process)
        stack.callback(process.kill)
        return process

    def counts():
        return json.loads(status.read_text())["sources"][0]

    def wait_until(condition, process):
        while not condition():
            assert process.poll() is None
            time.sleep(0.01)

    def start_destination(event):
        emulator.send_signal(signal.SIGSTOP)  # The air must outlast a slow start.
        process = start(*destination)
        wait_until(lambda: status.exists() and event in status.read_text(), process)
        emulator.send_signal(signal.SIGCONT)
        return process

    destination = ["node", "direct", "destination", "--emulator", air, "--json"]
    destination += ["--state", tmp_path, "--receive", tmp_path]
    with ExitStack() as stack:
        start("node", "direct", "source-1", "--emulator", air)
        emulator = start("emulator", "direct", "--listen", air, "--wait", 0, "--state", tmp_path)
        wait_until((tmp_path / "emulator.json").exists, emulator)
        first = start_destination("has started")
        wait_until(lambda: counts()["frames_ok"], emulator)
        first.kill()
        kept, second = counts(), start_destination("has restarted")
        (source,) = json.loads(second.communicate(timeout=100)[0])["sources"]
    missing = [n for low, high in source["missing_frames"] for n in range(low, high + 1)]
    received = np.fromfile(tmp_path / "source-1.bin", np.uint8).reshape(-1, 214)
    assert (np.delete(received, missing, 0) == np.delete(sent, missing, 0)).all()
    assert 3000 - len(missing) >= kept["frames_ok"] + source["frames_ok"]
    assert counts()["frames_ok"] + counts()["frames_lost"] == 3000


def test_antennas_are_aligned_and_a_dead_one_reads_as_zeros():
    def piece(time, count):
        return Chunk(np.arange(time, time + count, dtype=np.complex64)[:, None] + 1, time)

    aligner = Aligner(2, max_lag=10)
    arrivals = [(0, piece(0, 8)), (1, piece(3, 4)), (0, piece(8, 22)), (1, piece(25, 5))]
    arrivals += [(0, piece(10**12, 4)), (1, piece(10**12, 4))]
    chunks = [chunk for antenna, part in arrivals for chunk in aligner.add(antenna, part)]
    times = np.concatenate([np.arange(chunk.time, chunk.end) for chunk in chunks])
    assert times.tolist() == [*range(30), *range(10**12, 10**12 + 4)]
    first, second = np.concatenate([chunk.data for chunk in chunks])[:30].real.T
    assert first.tolist() == list(range(1, 31))
    assert np.flatnonzero(second).tolist() == [3, 4, 5, 6, 25, 26, 27, 28, 29]
    assert (second[second > 0] == first[second > 0]).all()


def knock(hub, spoke, tries=100):
    """Say hello until the hub hears it. Returns what each side got."""
    got = []
    for _ in range(tries):
        spoke.hello()
        got += [message.stream for message, _ in hub.receive()]
        if answer := spoke.receive():
            return got, answer
    return got, None


def test_only_peers_on_the_allow_list_get_anything_in_or_out(tmp_path):
    ours, theirs = Keys(tmp_path / "ours"), Keys(tmp_path / "theirs")
    ours.create(["hub", "relay"])
    theirs.create(["relay"])
    (theirs.folder / "hub.public").write_bytes(ours.public("hub"))
    with closing(Hub(Endpoint("hub", ANY_PORT, {}, ours), ["relay"], np.ones(1))) as hub:
        for keys in (None, theirs):
            spoke = Spoke(Endpoint("hub", hub.address, {}, keys), "relay")
            assert knock(hub, spoke, tries=6) == ([], None)
            spoke.close(drain=False)
        assert hub.num_rejected > 0
        spoke = Spoke(Endpoint("hub", hub.address, {}, ours), "relay")
        assert knock(hub, spoke)[1].chunk.data.tolist() == [1]
        spoke.close(drain=False)


@pytest.mark.parametrize(
    ("name", "terms", "version", "message"),
    [
        ("relay", {"frame.symbols": 500}, 1, "frame.symbols is 500 there and 1000 here"),
        ("stranger", {"frame.symbols": 1000}, 1, "no such node, only relay"),
        ("relay", {"frame.symbols": 1000}, 2, "wire version 2"),
    ],
)
def test_a_peer_that_differs_is_refused_by_name(caplog, monkeypatch, name, terms, version, message):
    monkeypatch.setattr(logging.getLogger("sdrwsn"), "propagate", True)
    with closing(
        Hub(Endpoint("hub", ANY_PORT, {"frame.symbols": 1000}), ["relay"], np.ones(1))
    ) as hub:
        spoke = Spoke(Endpoint("hub", hub.address, terms), name)
        encode = wire.encode

        def encode_as_version(sent):
            header, buffer = encode(sent)
            return [
                header[:4] + bytes([version if sent.stream == name else 1]) + header[5:],
                buffer,
            ]

        monkeypatch.setattr(wire, "encode", encode_as_version)
        with pytest.raises(InputError, match=f"{name} was refused by the hub at .*{message}"):
            knock(hub, spoke)
        spoke.close(drain=False)
    assert f"hub refused {name}" in caplog.text


@pytest.mark.parametrize(
    ("common", "own", "differing"),
    [
        ({}, {}, None),
        ({"channel.profile": "epa"}, {}, "channel.profile"),
        ({}, {"rician_k_db": 0}, "channel.links"),
    ],
)
def test_a_peer_that_knows_nothing_of_taps_joins_while_none_are_set(common, own, differing):
    link = {"from": "source", "to": "destination", "gain_db": -3.0, "delay_samples": None}
    flowgraph = sdrwsn.load_flowgraph({}, common | {"channel.links": [link | own]})
    job = Job(run=RunFacts(True, 0, 1), epoch_s=0, addresses={"hub": ANY_PORT})
    ours = job.endpoint(Derived(flowgraph), "hub")
    tap_keys = {f"channel.{key}" for key in ("delays_s", "powers_db", "profile", "rician_k_db")}
    theirs = {key: value for key, value in ours.terms.items() if key not in tap_keys}
    with closing(Hub(ours, ["relay"], np.ones(1))) as hub:
        spoke = Spoke(Endpoint("hub", hub.address, theirs | {"channel.links": [link]}), "relay")
        if differing:
            with pytest.raises(InputError, match=f"the flowgraphs differ: {differing} is"):
                knock(hub, spoke)
        else:
            assert knock(hub, spoke)[1].chunk.data.tolist() == [1]
        spoke.close(drain=False)


def test_a_second_peer_of_one_name_is_refused_and_the_first_kept():
    with closing(Hub(Endpoint("hub", ANY_PORT, {}), ["relay"], np.ones(1))) as hub:
        first, twin = (Spoke(Endpoint("hub", hub.address, {}), "relay") for _ in range(2))
        assert knock(hub, first)[1]
        assert knock(hub, twin)[1]
        assert knock(hub, first)[1]
        with pytest.raises(InputError, match="another relay is already running"):
            knock(hub, twin)
        for spoke in (first, twin):
            spoke.close(drain=False)


def test_bad_messages_and_a_stalled_reader_do_not_stop_the_air():
    derived = Derived(sdrwsn.load_flowgraph("direct", {"network.sources": 2, "channel.snr_db": 60}))
    emulator = Emulator(derived, 0, Endpoint("emulator", ANY_PORT, {}, None, 2**16), patience_s=0.5)
    endpoint, finished = Endpoint("emulator", emulator.hub.address, {}), threading.Event()

    def misbehave():
        with zmq.Context() as context, context.socket(zmq.DEALER) as raw:
            raw.connect(endpoint.address)
            for frames in ([b""], [b"SWSN" + bytes(60), b"x"], [b"a", b"b", b"c"], [bytes(2**20)]):
                raw.send_multipart(frames)
            radio = EmulatorRadio(endpoint, "source-1", 0)
            for _, chunk in zip(range(4), radio, strict=False):
                for burst in (BURST * np.nan, BURST.real, np.hstack([BURST, BURST])):
                    radio.transmit(Chunk(burst, chunk.end + 9000))
                radio.transmit(Chunk(BURST, 2**60))
            finished.wait(60)  # Connected, and reading nothing.
            radio.close()
            raw.linger = 0

    def behave():
        with EmulatorRadio(endpoint, "source-2", 0) as radio:
            for chunk in radio:
                radio.transmit(Chunk(BURST, chunk.end + 9000))

    def listen():
        with EmulatorRadio(endpoint, "destination", 1) as radio:
            samples = np.concatenate([chunk.data for chunk in radio])
        finished.set()
        return samples

    tasks = {"emulator": partial(emulator.serve, 300_000), "a": misbehave, "b": behave, "c": listen}
    samples = run_tasks(tasks)["c"]
    assert len(samples) == 300_000
    assert np.isfinite(samples).all()
    assert abs(samples[-20_000:]).max() == pytest.approx(0.5, abs=0.01)
    assert emulator.hub.num_rejected >= 12
    assert len(emulator.air._media["destination-1"]._signals) < 5


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("emulator direct --listen tcp://0.0.0.0:7600", "not on loopback, so it needs --keys"),
        ("node direct source-1 --emulator tcp://192.0.2.1:7600", "needs --keys"),
        ("node direct source-1 --keys nowhere", "make keys with sdrwsn keys"),
        ("node direct source-1 --emulator foo", "not an address such as"),
        ("node direct source-2", "no node 'source-2'; did you mean source-1"),
        ("emulator direct --listen tcp://127.0.0.1:BUSY", "Address already in use"),
        ("run direct --watch --watch-port BUSY", "Address already in use"),
    ],
)
def test_bad_addresses_are_named(tmp_path, arguments, message):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        words = arguments.replace("BUSY", str(busy.getsockname()[1])).split()
        if words[0] != "run":
            words += ["--detector", f"ipc://{tmp_path}/nobody"]
        result = CliRunner().invoke(app, words, catch_exceptions=False)
    assert (result.exit_code, message in result.stderr) == (2, True), result.stderr


def test_metrics_account_for_every_frame(tmp_path):
    settings = {"channel.snr_db": 30, "nodes.source-2.off_cycles": [10, 15]}
    run("two-hop", settings, frames=30, metrics=tmp_path / "metrics.jsonl")
    lines = [json.loads(line) for line in (tmp_path / "metrics.jsonl").open()]
    assert [(s["frames_ok"], s["frames_lost"]) for s in lines[-1]["sources"]] == [(30, 0), (25, 5)]
    assert [run for line in lines for run in line["sources"][1]["newly_lost"]] == [[6, 10]]
    assert {node["state"] for node in lines[-1]["nodes"]} == {"finished"}
