import time
import warnings
from contextlib import closing

import numpy as np
import pytest
import zmq

from sdrwsn import Chunk, GnuRadioSink, GnuRadioSource, InputError, InputWarning, ZmqSource
from sdrwsn.messages.addresses import Address
from sdrwsn.messages.inputs import ZmqMessages
from sdrwsn.stream.handshakes import socket_type_at
from sdrwsn.stream.peers import Endpoint, Hub, Spoke

ANY_PORT = "tcp://127.0.0.1:*"
SAMPLES = np.ones((8, 1), np.complex64)
# A warning then ends a wait that would otherwise go on for the right peer.
pytestmark = pytest.mark.filterwarnings("error::sdrwsn.InputWarning")


@pytest.fixture
def peer():
    context, sockets = zmq.Context(), []

    def start(kind, connect=None, bind=ANY_PORT):
        sockets.append(socket := context.socket(getattr(zmq, kind)))
        socket.connect(connect) if connect else socket.bind(bind)
        return socket

    yield start
    context.destroy(linger=0)


def address_of(socket):
    return socket.last_endpoint.decode()


def for_ever(step):
    while True:
        list(step() or ())


@pytest.mark.parametrize("kind", ["PUB", "SUB", "PUSH", "PULL", "REQ", "REP", "ROUTER"])
def test_a_bound_socket_says_its_type(peer, kind, tmp_path):
    for address in (ANY_PORT, f"ipc://{tmp_path}/s"):
        assert socket_type_at(address_of(peer(kind, bind=address))) == kind
    assert socket_type_at(f"ipc://{tmp_path}/none") is None


@pytest.mark.parametrize(
    ("ours", "theirs", "mend"),
    [
        ("pull", "PUB", 'pass socket="sub"'),
        ("sub", "PUSH", 'pass socket="pull"'),
        ("sub", "REP", "use a ZMQ PUB Sink"),
        ("push", "SUB", 'pass socket="pub"'),
        ("pub", "PULL", 'pass socket="push"'),
        ("push", "REQ", "use a ZMQ PULL Source"),
    ],
)
@pytest.mark.parametrize("bind", [False, True])
def test_gnu_radio_blocks_name_the_mend(peer, ours, theirs, mend, bind):
    reads = ours in ("pull", "sub")
    address = ANY_PORT if bind else address_of(peer(theirs))
    cause = "wrong socket type" if bind else f"is a ZeroMQ {theirs} socket"
    with (GnuRadioSource if reads else GnuRadioSink)(address, socket=ours, bind=bind) as block:
        if bind:
            peer(theirs, block.address)
        with pytest.raises(InputWarning if bind else InputError, match=f"{cause}.*{mend}"):
            list(block) if reads else block.process(Chunk(SAMPLES))


def test_edges_messages_and_hubs(peer, tmp_path):
    address = address_of(peer("PUSH"))
    with ZmqSource(address) as source, pytest.raises(InputError, match="use GnuRadioSource"):
        list(source)
    spoke = Spoke(Endpoint("emulator", address, {}), "relay-1-1")
    with pytest.raises(InputError, match=r"PUSH socket.*give relay-1-1 the address"):
        for_ever(spoke.receive)
    spoke.close(drain=False)
    with closing(Hub(Endpoint("emulator", ANY_PORT, {}), [], np.zeros(1))) as hub:
        peer("SUB", hub.address)
        with pytest.raises(InputWarning, match="only sdrwsn's nodes"):
            for_ever(hub.receive)
    with closing(ZmqMessages("source-1", inbox := Address("ipc", f"{tmp_path}/in"))) as messages:
        peer("PUB", str(inbox))
        with pytest.raises(InputWarning, match="needs a PUSH socket"):
            list(messages)


def test_a_node_that_gets_no_answer_asks_and_a_hub_takes_no_offence(peer, monkeypatch):
    monkeypatch.setattr("sdrwsn.stream.peers._DOUBT_SECONDS", 0)
    spoke = Spoke(Endpoint("detector", address_of(peer("REP")), {}), "destination-1")
    with pytest.raises(InputError, match="REP socket, but this DEALER socket needs a ROUTER"):
        for_ever(spoke.receive)
    spoke.close(drain=False)
    with closing(Hub(Endpoint("detector", ANY_PORT, {}), [], np.zeros(1))) as hub:
        assert socket_type_at(hub.address) == "ROUTER"
        for _ in range(5):
            list(hub.receive())


def test_right_peers_come_and_go_unremarked_and_a_wrong_one_stops_nothing(peer):
    with GnuRadioSource(ANY_PORT, bind=True) as source:
        chunks = iter(source)

        def pass_some():
            with peer("PUSH", source.address) as sender:
                sender.send(SAMPLES.tobytes())
                np.testing.assert_array_equal(next(chunks).data, SAMPLES)
            time.sleep(0.05)

        for _ in range(6):
            pass_some()
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            peer("PUB", source.address)
            peer("REP", source.address)
            time.sleep(0.3)
            for _ in range(4):
                pass_some()
        assert len(caught) == 1


def test_the_virtual_radio_names_it_too(virtual_radio, peer, capfd):
    device = virtual_radio.Device(f"driver=sdrwsn,emulator={address_of(peer('PUB'))},node=source-1")
    device.setSampleRate(virtual_radio.SOAPY_SDR_RX, 0, 1e6)
    stream = device.setupStream(virtual_radio.SOAPY_SDR_RX, virtual_radio.SOAPY_SDR_CF32)
    device.activateStream(stream)
    for _ in range(2):  # The first read waits for the cause.
        code = device.readStream(stream, [np.zeros(9, np.complex64)], 9, timeoutUs=20_000_000).ret
    device.closeStream(stream)
    device.close()
    assert code == virtual_radio.SOAPY_SDR_STREAM_ERROR
    assert "wrong ZeroMQ socket type" in capfd.readouterr().err
