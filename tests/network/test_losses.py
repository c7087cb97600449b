"""Every message to a hub is delivered or counted, whatever happens to the connection."""

import time
from contextlib import closing

import numpy as np
import pytest
import zmq
from hypothesis import given, strategies as st
from network.test_parts import ANY_PORT, knock

from sdrwsn import Chunk
from sdrwsn.stream import peers, wire
from sdrwsn.stream.peers import Endpoint, Hub, Spoke
from sdrwsn.stream.tally import Tally
from sdrwsn.stream.wire import Mark, Message

PIECE = np.zeros((8192, 1), np.complex64)


def stream_through_a_pause(seconds):
    """The hub reads nothing for a while. Gives the messages queued, delivered and lost."""
    with closing(Hub(Endpoint("hub", ANY_PORT, {}), ["antenna"], np.ones(1))) as hub:
        spoke = Spoke(Endpoint("hub", hub.address, {}), "antenna")
        while not spoke.hello():
            time.sleep(0.01)
        queued, heard = 1, []
        while not heard:
            heard += [message.sequence for message, _ in hub.receive()]
        while spoke.send(Chunk(PIECE)):  # Until the queues are full.
            queued += 1
            time.sleep(0.0002)
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            queued += spoke.send(Chunk(PIECE))
            spoke.receive(wait=False)
            time.sleep(0.005)
        while queued - 1 not in heard:  # Losses show at the next hello, as an antenna's do.
            queued += spoke.hello()
            while more := [message.sequence for message, _ in hub.receive()]:
                heard += more
        spoke.close(drain=False)
        return queued, len(heard), hub.lost["antenna"]


@pytest.mark.slow
def test_a_hub_that_is_paused_for_three_seconds_loses_nothing():
    queued, delivered, lost = stream_through_a_pause(3)
    assert (delivered, lost) == (queued, 0)


def test_what_a_dropped_connection_held_is_counted(monkeypatch):
    monkeypatch.setattr(peers, "_DEAD_LINK_MILLISECONDS", 300)
    queued, delivered, lost = stream_through_a_pause(1.2)
    assert queued - delivered == lost > 0


def test_a_restarted_peer_has_lost_nothing():
    with closing(Hub(Endpoint("hub", ANY_PORT, {}), ["relay"], np.ones(1))) as hub:
        for _ in range(2):
            spoke = Spoke(Endpoint("hub", hub.address, {}), "relay")
            assert knock(hub, spoke)[1]
            spoke.close(drain=False)
        assert not hub.lost


@pytest.mark.parametrize("late_seconds", [0, 5])
def test_words_left_on_an_old_connection_are_counted_once(monkeypatch, late_seconds):
    """However late it is read, an old hello is no second peer of that name."""
    hello = Chunk(np.frombuffer(b'{"instance": "a"}', np.uint8))
    with closing(Hub(Endpoint("hub", ANY_PORT, {}), ["relay"], np.ones(1))) as hub:
        context, heard, now = zmq.Context(), [], time.monotonic
        old, new = (context.socket(zmq.DEALER) for _ in range(2))
        for raw, sequence in [(old, 0), (new, 7), (old, 1), (new, 8)]:
            if sequence in (0, 7):
                raw.connect(hub.address)
            raw.send_multipart(wire.encode(Message("relay", sequence, hello, Mark.HELLO)))
            hub._socket.raw.poll(30_000)
            heard += [message.sequence for message, _ in hub.receive()]
            if sequence == 7:
                monkeypatch.setattr(peers.time, "monotonic", lambda: now() + late_seconds)
        context.destroy(linger=0)
        assert (heard, hub.lost["relay"], hub.num_rejected) == ([0, 7, 8], 6, 0)


@given(st.lists(st.lists(st.booleans(), max_size=30), min_size=1, max_size=4))
def test_the_tally_is_the_number_dropped_over_any_restarts(starts):
    tally, counted = Tally(), 0
    for instance, arrives in enumerate(starts):
        tally.join("relay", instance, 0)
        for sequence in np.flatnonzero([True, *arrives, True]):
            counted += tally.arrive("relay", sequence)
    assert counted == sum(arrives.count(False) for arrives in starts)
