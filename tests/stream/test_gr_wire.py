"""The format, against bytes written here from its description. These need no GNU Radio."""

import struct

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from support import complex_normal

from sdrwsn import InputError
from sdrwsn.stream import gr_wire, pmt
from sdrwsn.stream.gr_wire import Message, Tag

seeded = settings(derandomize=True, deadline=None, database=None, max_examples=100)

NIL = b"\x06"
atoms = st.booleans() | st.text(max_size=12) | st.integers(-(2**63), 2**63 - 1)
values = st.recursive(
    atoms | st.none() | st.floats(allow_nan=False) | st.complex_numbers(allow_nan=False),
    lambda inner: (
        st.lists(inner, max_size=3)
        | st.lists(inner, max_size=3).map(tuple)
        | st.dictionaries(st.text(max_size=3), inner, min_size=1, max_size=3)
    ),
    max_leaves=8,
)


def written(value):
    match value:
        case None | True | False:
            return {None: NIL, True: b"\x00", False: b"\x01"}[value]
        case str():
            return b"\x02" + len(value.encode()).to_bytes(2, "big") + value.encode()
        case int():
            return b"\x0d" + value.to_bytes(8, "big", signed=True)
        case float():
            return b"\x04" + struct.pack(">d", value)
        case complex():
            return b"\x05" + struct.pack(">dd", value.real, value.imag)
        case dict():
            links = [b"\x09\x07" + written(key) + written(item) for key, item in value.items()]
            return b"".join(reversed(links)) + NIL
    code = b"\x08" if isinstance(value, list) else b"\x0c"
    return code + len(value).to_bytes(4, "big") + b"".join(map(written, value))


def one_tag_frame(value_bytes):
    header = b"\xf0\x5f\x01" + struct.pack("<QQQ", 40, 1, 41)
    return header + written("k") + value_bytes + written(False) + struct.pack("4f", 1, 2, 3, 4)


@st.composite
def messages(draw):
    count, channels = draw(st.integers(1, 20)), draw(st.integers(1, 4))
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))
    offset = draw(st.integers(0, 2**61))
    tag = st.builds(Tag, st.integers(offset, offset + count - 1), atoms, atoms, atoms)
    samples = complex_normal(rng, count, channels).astype(np.complex64)
    return Message(samples, offset, draw(st.lists(tag, max_size=3)))


@seeded
@given(values)
def test_a_tag_of_any_value_is_read_and_the_samples_are_found_behind_it(value):
    samples, offset, tags = gr_wire.decode(one_tag_frame(written(value)), 1, pass_tags=True)
    assert repr(tags) == repr([Tag(41, "k", value, False)])
    assert (offset, samples.tolist()) == (40, [[1 + 2j], [3 + 4j]])
    assert samples.flags.aligned


@seeded
@given(messages(), st.booleans())
def test_a_message_survives_and_the_other_tag_setting_refuses_it(message, pass_tags):
    sent = message if pass_tags else Message(message.samples)
    frame, channels = gr_wire.encode(sent), sent.samples.shape[1]
    received = gr_wire.decode(frame, channels, pass_tags=pass_tags)
    assert received.samples.tolist() == sent.samples.tolist()
    assert received[1:] == sent[1:]
    with pytest.raises(InputError, match="set pass_tags alike"):
        gr_wire.decode(frame, channels, pass_tags=not pass_tags)


def test_a_header_as_long_as_whole_samples_is_still_recognised():
    frame = one_tag_frame(written("12345"))
    assert len(frame) % 8 == 0
    with pytest.raises(InputError, match="sends tags"):
        gr_wire.decode(frame, 1, pass_tags=False)


@pytest.mark.parametrize("rest", [bytes(61), np.random.default_rng(1).bytes(61)], ids=["0", "any"])
def test_samples_that_happen_to_start_like_a_header_are_samples(rest):
    frame = b"\xf0\x5f\x01" + rest
    assert gr_wire.decode(frame, 1, pass_tags=False).samples.tobytes() == frame


@seeded
@given(messages(), st.integers(1, 7))
def test_a_partial_item_is_named(message, missing_bytes):
    frame = gr_wire.encode(message)[:-missing_bytes]
    with pytest.raises(InputError, match="partial item"):
        gr_wire.decode(frame, message.samples.shape[1], pass_tags=True)


def test_damage_raises_nothing_but_input_error():
    rng = np.random.default_rng(2)
    vector = b"\x0a\x08" + struct.pack(">IBx2f", 2, 1, 1.5, 2.5)
    whole = one_tag_frame(b"\x07" + written({"a": (1, [2.0, 3j]), "b": None}) + vector)
    refused = 0
    for _ in range(3000):
        frame = np.frombuffer(whole, np.uint8).copy()
        frame[rng.integers(3, len(frame), 2)] = rng.integers(0, rng.choice([15, 256]), 2)
        try:
            gr_wire.decode(frame[: rng.integers(1, 3 * len(frame))].tobytes(), 1, pass_tags=True)
        except InputError:
            refused += 1
    assert 0 < refused < 3000


@pytest.mark.parametrize(
    ("value_bytes", "cause"),
    [
        (b"\x0e", "type 0x0e is unknown"),
        (b"\x0a\x0c" + bytes(5), "vector type 0x0c is unknown"),
        (b"\x0a\x0b\xff\xff\xff\xff\x00", "past the end"),
        (b"\x0c\x00\x00\x00\x01" * 5000 + NIL, "nested more than"),
        (b"\x07" * 5000, "nested more than"),
        (b"\x07\x00" * 5000 + b"\x00", "nested more than"),
        (b"\x08\xff\xff\xff\xff" + NIL * pmt.MAX_VALUES, "more than 1048576 values"),
        (b"\x09\x00", "not a pair"),
        (b"\x09\x07\x00\x00\x00", "does not end in nil"),
    ],
    ids=range(9),
)
def test_unreadable_tags_are_named(value_bytes, cause):
    with pytest.raises(InputError, match=cause):
        gr_wire.decode(one_tag_frame(value_bytes), 1, pass_tags=True)
