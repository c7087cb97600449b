import struct

import pytest
from hypothesis import given, strategies as st

from sdrwsn.messages.framing import LEAST_PAYLOAD_BYTES, NotMessages, Packer, Unpacker
from sdrwsn.messages.message import MAX_MESSAGE_BYTES, Queued


def frames_of(numbered, payload_bytes, first=0):
    """Payloads by sequence number, ending in an empty frame."""
    packer, frames = Packer(payload_bytes), {}
    packer.add([Queued(number, 0.0, data) for number, data in numbered], 0.0)
    while True:
        is_empty = not packer.held_bytes
        frames[first + len(frames)] = packer.frame(first + len(frames), 0.0)
        if is_empty:
            return frames


def unpacked(unpacker, frames):
    return [(m.number, m.data) for n, frame in frames.items() for m in unpacker.add(n, frame)]


def test_frames_are_as_the_manual_says():
    packer = Packer(36)
    packer.add([Queued(7, 0.25, b"hi"), Queued(8, 0.0, b"world")], now_s=1.0)
    assert packer.frame(5, 1.5, num_dropped=3).hex(" ") == (
        "4d 01 00 00 00 05 00 00 00 07 00 00 00 03 00 00 "
        "00 00 00 02 3f 40 00 00 68 69 00 00 00 05 3f 00 00 00 77 6f"
    )
    assert packer.frame(6, 1.6, 3) == b"M\x01" + struct.pack(">IIIH", 5, 9, 3, 3) + b"rld"


@given(
    st.lists(st.tuples(st.binary(max_size=120), st.booleans()), max_size=20),
    st.integers(LEAST_PAYLOAD_BYTES, 80),
    st.sets(st.integers(0, 60)),
)
def test_whichever_frames_are_lost_no_message_is_altered_or_uncounted(drawn, size, lost):
    numbered = [(number, data) for number, (data, is_kept) in enumerate(drawn) if is_kept]
    frames = frames_of(numbered, size)
    assert max(map(len, frames.values())) <= size
    assert unpacked(Unpacker(), frames) == numbered

    unpacker = Unpacker()
    heard = {n: frame for n, frame in frames.items() if n not in lost or n == max(frames)}
    arrived = unpacked(unpacker, heard)
    assert arrived == [pair for pair in numbered if pair in arrived]
    assert unpacker.num_settled == (numbered[-1][0] + 1 if numbered else 0)


@pytest.mark.parametrize("size", [LEAST_PAYLOAD_BYTES, 214])
def test_the_longest_message_fits(size):
    data = bytes(range(256)) * (MAX_MESSAGE_BYTES // 256)
    assert unpacked(Unpacker(), frames_of([(0, data)], size)) == [(0, data)]


def test_a_restarted_source_numbers_on_and_its_halves_are_not_joined():
    before = frames_of([(0, b"a"), (1, b"b" * 40)], 50)
    after = frames_of([(0, b"c"), (1, b"d" * 40), (2, b"e")], 50, first=30)
    del after[30]  # What is left begins exactly as the lost frame of the first start would have.
    unpacker = Unpacker()
    assert unpacked(unpacker, {0: before[0]} | after) == [(0, b"a"), (4, b"e")]
    assert (unpacker.num_restarts, unpacker.num_settled) == (1, 5)


def test_a_repeated_frame_delivers_nothing_and_numbers_outlast_32_bits():
    unpacker, frames = Unpacker(), frames_of([(2**32 - 1, b"a"), (2**32, b"b")], 25)
    assert unpacked(unpacker, frames) == [(2**32 - 1, b"a"), (2**32, b"b")]
    assert unpacked(unpacker, frames) == []


@pytest.mark.parametrize("payload", [b"", b"M\x02" + bytes(30), b"M\x01" + b"\xff" * 30])
def test_other_payloads_are_refused(payload):
    with pytest.raises(NotMessages):
        list(Unpacker().add(0, payload))
