"""Inputs, outputs and the queues between them and the air, with no network."""

import base64
import json
import socket
import threading
import time
from contextlib import closing
from pathlib import Path

import pytest
import zmq
from support import free_port

from sdrwsn import InputError, InputWarning, Message, PacketSource, load_flowgraph
from sdrwsn.config.flowgraph import Derived
from sdrwsn.messages.addresses import parse_address
from sdrwsn.messages.framing import Packer
from sdrwsn.messages.inbox import Inbox
from sdrwsn.messages.inputs import Lines, OwnIterable, open_input
from sdrwsn.messages.message import Queued
from sdrwsn.messages.outputs import LinesFile, Undeliverable, json_line, open_output
from sdrwsn.messages.remote import RemoteInbox, serving
from sdrwsn.scoring.deliveries import Deliveries


def message(data):
    return Message("source-1", 3, 0.5, 0.04, 1, data)


def started(source):
    inbox = Inbox(source, 1000, None)
    inbox.start()
    return closing(inbox)


def take_until(supply, num_read):
    messages, deadline = [], time.monotonic() + 60
    while True:
        taken = supply.take(10**6)
        messages += taken.messages
        if taken.next_number >= num_read:
            return messages, taken
        assert time.monotonic() < deadline
        time.sleep(0.001)


@pytest.mark.parametrize(
    ("text", "meaning"),
    [
        ("udp://5000", "udp://127.0.0.1:5000"),
        ("udp://:5000", "udp://127.0.0.1:5000"),
        ("tcp://localhost:5000", "tcp://127.0.0.1:5000"),
        ("udp://192.0.2.1:5000", "udp://192.0.2.1:5000"),
        ("tcp://[::1]:5000", "tcp://[::1]:5000"),
        ("ipc:///run/a", "ipc:///run/a"),
    ],
)
def test_addresses_are_on_loopback_unless_they_name_a_host(text, meaning):
    assert str(parse_address(text, output=False)) == meaning


@pytest.mark.parametrize("text", ["", "5000", "udp://0", "udp://65536", "udp://a", "udp://1?json"])
def test_bad_addresses_are_refused(text):
    with pytest.raises(InputError, match=r"payload\.messages_from\.source-1"):
        load_flowgraph("direct", {"payload.messages_from.source-1": text})


def test_lines_lose_only_their_endings_and_one_too_long_is_counted(tmp_path):
    longest = b"x" * 65_536
    lines = b"a\r\n\n\xff\x00 \n" + longest + b"\r\n" + 3 * longest + b"\n" + longest + b"\ry\nend"
    (tmp_path / "in").write_bytes(lines)
    with (tmp_path / "in").open("rb") as file:
        readings = [reading for reading in Lines("source-1", file.fileno()) if reading != 0]
    assert readings == [b"a", b"", b"\xff\x00 ", longest, 1, 1, b"end"]


def test_a_flood_of_datagrams_keeps_the_newest_and_counts_the_rest():
    port = free_port(socket.SOCK_DGRAM)
    source = open_input("source-1", f"udp://{port}")
    with pytest.raises(InputError, match="cannot listen"):
        open_input("source-2", f"udp://{port}")
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        for number in range(10_000):  # More than the kernel holds, and then than the queue does.
            sender.sendto(b"%01000d" % number, ("127.0.0.1", port))
    with started(source) as inbox:
        while inbox.take(0).num_dropped < 9000:
            time.sleep(0.01)
        messages, taken = take_until(inbox, 10_000)
    assert len(messages) + taken.num_dropped == 10_000
    assert [m.data for m in messages] == sorted({m.data for m in messages})


def test_a_zeromq_sender_is_held_back_and_loses_nothing(tmp_path):
    address, count = f"ipc://{tmp_path}/in", 0
    with (
        started(open_input("source-1", address)) as inbox,
        zmq.Context() as context,
        context.socket(zmq.PUSH) as sender,
    ):
        sender.sndhwm, sender.linger = 4, 0
        sender.connect(address)
        inbox.take(0)
        while sender.poll(100, zmq.POLLOUT):
            sender.send(b"%4d" % count + bytes(20_000))
            count += 1
            assert count < 500
        messages, _ = take_until(inbox, count)
    assert [int(m.data[:4]) for m in messages] == list(range(count))


def test_a_live_source_in_another_process_gets_every_message(tmp_path):
    sent, address = [b"%d" % n for n in range(300)], f"ipc://{tmp_path}/feed"
    with (
        started(OwnIterable("source-1", sent)) as inbox,
        serving(inbox, address),
        closing(RemoteInbox(address, live=True, ahead_bytes=500)) as remote,
    ):
        assert [m.data for m in take_until(remote, 300)[0]] == sent


def test_json_lines_carry_any_bytes():
    text = json_line(message("é\n\x1b[2J\u2028".encode()))
    assert text.isascii()
    assert text[:-1].decode().isprintable()
    assert json.loads(text)["text"] == "é\n\x1b[2J\u2028"
    binary = json.loads(json_line(message(b"\xff\xfe\x00")))
    assert "text" not in binary
    assert base64.b64decode(binary["base64"]) == b"\xff\xfe\x00"


def test_sockets_give_the_bytes_as_they_were(tmp_path):
    with socket.socket(type=socket.SOCK_DGRAM) as listener:
        listener.bind(("127.0.0.1", 0))
        address = f"udp://{listener.getsockname()[1]}"
        with closing(open_output(address)) as raw, closing(open_output(f"{address}?json")) as full:
            raw(message(b"\xff"))
            full(message(b"a"))
            with pytest.raises(Undeliverable, match="too long"):
                raw(message(bytes(65_536)))
        assert listener.recv(999) == b"\xff"
        assert json.loads(listener.recv(999))["source"] == "source-1"
    address = f"ipc://{tmp_path}/out"
    with closing(open_output(address)) as output, zmq.Context() as c, c.socket(zmq.PULL) as reader:
        reader.connect(address)
        output(message(b"\xff"))
        description, data = reader.recv_multipart()
    assert (json.loads(description)["number"], data) == (3, b"\xff")


def test_a_full_disk_drops_the_message():
    with closing(LinesFile(Path("/dev/full"), append=True)) as file:  # noqa: SIM117
        with pytest.raises(Undeliverable, match="No space left"):
            file(message(b"a"))


def receiver_and_packets(messages):
    settings = {"payload.messages_from.source-1": "-", "frame.symbols": 65_536}
    view = Derived(load_flowgraph("direct", settings)).view
    packer, packets = Packer(view.layout.payload_bytes), []
    for number, data in enumerate(messages):
        packer.add([Queued(number, 0.0, data)], 0.0)
        (chunk,) = PacketSource(view.layout, packer.frame(number, 0.0), first_sequence=number)
        packets.append({name: chunk.data[0][name] for name in chunk.data.dtype.names} | {"time": 0})
    return lambda: Deliveries(view, print), packets


def test_a_stuck_reader_does_not_hold_up_a_live_receiver():
    make, packets = receiver_and_packets([bytes(16_000)] * 400)
    deliveries, go, got = make(), threading.Event(), []
    deliveries.hand_to([lambda m: (go.wait(), got.append(m.number))], live=True)
    with pytest.warns(InputWarning, match="too slow"):
        list(map(deliveries.add, packets))
    go.set()
    deliveries.drain()
    deliveries.settle()
    figures = deliveries.statement("source-1")["messages"]
    assert got == list(range(figures["delivered"]))
    assert figures["lost"] == figures["dropped"] == 400 - len(got)
    assert len(got) == pytest.approx(2**22 / 16_000, rel=0.02)


def test_a_restarted_receiver_carries_on_its_count():
    make, packets = receiver_and_packets([b"a", b"b", b"c", b"d"])
    first, second, got = make(), make(), []
    first.add(packets[0])
    second.resume(json.loads(json.dumps({"name": "source-1"} | first.statement("source-1"))))
    second.hand_to([got.append], live=False)
    second.add(packets[3])
    figures = second.statement("source-1")["messages"]
    assert [(m.number, m.lost_before, m.data) for m in got] == [(3, 2, b"d")]
    assert (figures["sent"], figures["delivered"], figures["lost"]) == (4, 2, 2)
