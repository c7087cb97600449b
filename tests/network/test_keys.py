"""A key is good for its own part's name, and no other."""

import logging
import shutil
from contextlib import closing

import numpy as np
import pytest
import zmq
from network.test_parts import ANY_PORT, BURST, knock

from sdrwsn import Chunk, InputError
from sdrwsn.stream import wire
from sdrwsn.stream.keys import Keys
from sdrwsn.stream.peers import Endpoint, Hub, Spoke
from sdrwsn.stream.wire import Mark, Message

NAMES = ["source-1", "destination"]
WELCOME = np.array([1e6, 915e6, 1000])


@pytest.fixture
def keys(tmp_path):
    keys = Keys(tmp_path / "keys")
    keys.create(["emulator", "detector", *NAMES])
    return keys


@pytest.fixture
def hub(keys, monkeypatch):
    monkeypatch.setattr(logging.getLogger("sdrwsn"), "propagate", True)
    with closing(Hub(Endpoint("emulator", ANY_PORT, {}, keys), NAMES, WELCOME)) as hub:
        yield hub


def with_key_of(owner, keys, kinds=("public", "secret")):
    """A folder in which source-1's key is really that of `owner`."""
    folder = shutil.copytree(keys.folder, keys.folder.with_name("stolen"))
    for kind in kinds:
        shutil.copy(keys.folder / f"{owner}.{kind}", folder / f"source-1.{kind}")
    return Keys(folder)


@pytest.mark.parametrize(
    ("owner", "kinds"),
    [
        ("destination", ["public", "secret"]),
        ("destination", ["secret"]),
        ("detector", ["public", "secret"]),  # A part that never joins this hub.
    ],
)
def test_a_part_joins_with_its_own_key_and_not_with_another_s(hub, keys, caplog, owner, kinds):
    honest = Spoke(Endpoint("emulator", hub.address, {}, keys), "source-1")
    thief = Spoke(
        Endpoint("emulator", hub.address, {}, with_key_of(owner, keys, kinds)), "source-1"
    )
    try:
        assert knock(hub, honest)[1].marks == Mark.HELLO
        with pytest.raises(InputError, match=f"source-1 was refused .* the key of {owner}"):
            knock(hub, thief)
        assert f"emulator refused source-1: it uses the key of {owner}" in caplog.text
        honest.send(Chunk(BURST), wait=True)  # It has not been displaced.
        assert any(m.marks == Mark.NONE for _ in range(100) for m, _ in hub.receive())
    finally:
        honest.close(drain=False)
        thief.close(drain=False)


def test_a_connection_that_has_joined_speaks_for_no_other_name(hub, keys):
    with zmq.Context() as context, context.socket(zmq.DEALER) as raw:
        raw.linger, raw.curve_serverkey = 0, keys.public("emulator")
        raw.curve_publickey, raw.curve_secretkey = keys.public(NAMES[1]), keys.secret(NAMES[1])
        raw.connect(hub.address)
        sent = [(NAMES[1], Mark.HELLO), (NAMES[0], Mark.HELLO), (NAMES[0], 0), (NAMES[1], Mark.END)]
        for name, marks in sent:
            raw.send_multipart(wire.encode(Message(name, 0, Chunk(BURST), marks)))
        heard = []
        while sent[-1] not in heard:
            heard += [(message.stream, message.marks) for message, _ in hub.receive()]
    assert heard == [sent[0], sent[-1]]


def test_parts_that_were_given_one_key_still_join_with_a_warning(keys, caplog, monkeypatch):
    monkeypatch.setattr(logging.getLogger("sdrwsn"), "propagate", True)
    shared = with_key_of("destination", keys)
    (shared.folder / "notes.public").write_text("no key")
    with closing(Hub(Endpoint("emulator", ANY_PORT, {}, shared), NAMES, WELCOME)) as hub:
        spoke = Spoke(Endpoint("emulator", hub.address, {}, shared), "source-1")
        assert knock(hub, spoke)[1].marks == Mark.HELLO
        spoke.close(drain=False)
    assert "destination and source-1 have one key" in caplog.text


@pytest.mark.parametrize("kinds", [[], ["public", "secret"], ["secret"]])
def test_the_virtual_radio_is_held_to_its_own_key(virtual_radio, hub, keys, capfd, kinds):
    folder = with_key_of("destination", keys, kinds).folder
    device = virtual_radio.Device(
        f"driver=sdrwsn,emulator={hub.address},node=source-1,keys={folder}"
    )
    device.setSampleRate(virtual_radio.SOAPY_SDR_RX, 0, WELCOME[0])
    stream = device.setupStream(virtual_radio.SOAPY_SDR_RX, virtual_radio.SOAPY_SDR_CF32)
    device.activateStream(stream)
    code, samples = None, [np.zeros(100, np.complex64)]
    try:
        while "source-1" not in hub and code != virtual_radio.SOAPY_SDR_STREAM_ERROR:
            code = device.readStream(stream, samples, 100, timeoutUs=10_000).ret
            list(hub.receive())
    finally:
        device.closeStream(stream)
        device.close()
    assert ("source-1" in hub) == (not kinds)
    assert ("refused: it uses the key of destination" in capfd.readouterr().err) == bool(kinds)
