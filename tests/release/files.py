"""Writing each stored format. A release does it once; the tests do it again, and compare."""

import csv
import json
import re
import subprocess
import threading
from contextlib import ExitStack, contextmanager

import numpy as np
import pytest
import zmq
from release.surface import invoke, started

import sdrwsn

MESSAGE = bytes(range(256)) * 32
SWEEP = ["sweep", "direct", "--vary", "channel.snr_db=3,9", "--frames", 4, "--batch-frames", 2]
SWEEP += ["--workers", 1, "--json"]
CODES = ("none", "convolutional")
AIR_PAYLOADS = [b"first", b"second"]
WIRE_CHUNKS = [
    sdrwsn.Chunk((np.arange(6).reshape(3, 2) * (1 - 2j)).astype(np.complex64), -5),
    sdrwsn.Chunk(np.array([(7, [1.5, 2.5])], [("count", "<u4"), ("pair", "<f4", (2,))]), 9, True),
]
SLOW_LINK = ["--set", "radio.sample_rate_hz=2e4", "--set", "channel.snr_db=30"]
MESSAGE_FRAMES = 39
KEEPING_STATE = ["--state", "state", "--receive", "received"]


def printed(*words):
    ran = invoke(*words)
    assert ran.exit_code == 0, ran.output
    return ran.stdout


def air_flowgraph(code):
    frame = {"symbols": 200, "training": 40, "code": code}
    return sdrwsn.load_flowgraph({"network": {"relays": [1]}, "frame": frame})


def air(code):
    """What a source and its relay send, summed."""
    layout = air_flowgraph(code).layout
    blocks = (sdrwsn.Framer, sdrwsn.Modulator, sdrwsn.PulseShaper, sdrwsn.BurstStream)
    source = sdrwsn.Chain(*(block(layout) for block in blocks))
    packets = sdrwsn.PacketSource(layout, AIR_PAYLOADS)
    direct = np.concatenate([chunk.data for chunk in source.stream(packets)])
    relay = sdrwsn.Chain(
        sdrwsn.SlotGate(layout, 0),
        sdrwsn.Amplifier(layout),
        sdrwsn.Forwarder(layout, 1),
        sdrwsn.BurstStream(layout),
    )
    total = np.pad(relay(direct), ((0, layout.cycle_samples), (0, 0)))
    total[: len(direct)] += direct
    return total


@contextmanager
def plain_socket(kind):
    with zmq.Context() as context, context.socket(kind) as socket:
        socket.linger, socket.rcvtimeo = 0, 200_000
        yield socket


def edge_messages():
    """What a `ZmqSink` sends for `WIRE_CHUNKS`, and then its end mark."""
    with sdrwsn.ZmqSink("tcp://127.0.0.1:*", stream="rx") as sink, plain_socket(zmq.PAIR) as peer:
        peer.connect(sink.address)
        stream = sdrwsn.Chain(sink).stream(WIRE_CHUNKS)
        sending = threading.Thread(target=list, args=(stream,), daemon=True)
        sending.start()
        messages = [peer.recv_multipart() for _ in range(len(WIRE_CHUNKS) + 1)]
        peer.send_multipart(messages[-1])
        sending.join()
    return messages


@contextmanager
def working_in(folder):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        yield


def write_run(folder):
    """A result, metrics, and a capture with a code, a sent file, a trace and a relay's IQ."""
    (folder / "note.txt").write_bytes(MESSAGE[:20])
    np.save(folder / "gains.npy", np.ones((4, 1, 1), np.complex64))
    settings = ["network.relays=[1]", "network.relay_delay_cycles=1", "channel.snr_db=20"]
    settings += ["frame.symbols=220", "frame.training=40", "frame.code=convolutional"]
    settings += ["channel.fading=trace", "channel.trace=gains.npy"]
    words = [word for setting in settings for word in ("--set", setting)]
    words += ["--send", "note.txt", "--receive", "received", "--metrics", "metrics.jsonl"]
    words += ["--record", "capture", "--record-node", "relay-1-1", "--record-format", "cs8"]
    outputs = {
        "result.json": ("run", "direct", *words),
        "info.json": ("info", "capture/destination"),
        "convert.json": ("convert", "capture/destination", "part.sigmf-meta", "--count", 100),
    }
    for name, arguments in outputs.items():
        with working_in(folder):  # So that the files hold relative paths.
            (folder / name).write_text(printed(*arguments, "--json"))


def deployment_plan(inventory):
    """What `deploy up` would run, without the time of day."""
    plan = printed("deploy", "up", inventory, "--dry-run")
    return re.sub(r"(runs/|--epoch )\w+", r"\1TIME", plan)


@contextmanager
def slow_link(folder, message):
    """Gives a function that starts one part, in `folder`, of a link that sends `message`."""
    (folder / "message.bin").write_bytes(message)
    common = [*SLOW_LINK, "--keys", "keys", "--detector", f"ipc://{folder}/detector"]
    with ExitStack() as stack:

        def start(name, *options):
            if name == "emulator":
                words = ["emulator", "direct", "--listen", f"ipc://{folder}/air"]
            else:
                words = ["node", "direct", name, "--emulator", f"ipc://{folder}/air"]
                words += ["--set", 'payload.files=["message.bin"]']
            process = started(*words, *common, *options, cwd=folder, stdout=subprocess.PIPE)
            return stack.enter_context(process)

        yield start


def paper_files(folder):
    """Each file of `sdrwsn paper`, with the columns of those that are tables."""
    return {
        path.name: [path.name, *(columns(path) if path.suffix == ".csv" else ())]
        for path in sorted(folder.iterdir())
    }


def columns(path):
    with path.open(newline="") as file:
        return next(csv.reader(file))


def read_json(path):
    text = path.read_text()
    return list(map(json.loads, text.splitlines())) if path.suffix == ".jsonl" else json.loads(text)
