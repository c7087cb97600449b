"""The convolutional code, against a shift register, exhaustive search and the union bound."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, strategies as st

from sdrwsn.phy.coding import decode, encode

# Input ones over all error events at each distance, for generators 133 and 171.
SPECTRUM = {10: 36, 12: 211, 14: 1404, 16: 11633, 18: 77433, 20: 502690}

blocks = st.lists(st.integers(0, 1), min_size=1, max_size=120).map(lambda b: np.array(b, np.uint8))


def register_outputs(register):
    return [bin(register & generator).count("1") % 2 for generator in (0o133, 0o171)]


def manual_positions(count):
    stride = math.floor(0.382 * count + 1e-9)
    while math.gcd(stride, count) > 1:
        stride += 1
    return [index * stride % count for index in range(count)]


def plain_encode(bits):
    register, coded = 0, []
    for bit in [*map(int, bits), 0, 0, 0, 0, 0, 0]:
        register = register >> 1 | bit << 6
        coded += register_outputs(register)
    on_air = np.zeros(len(coded), np.uint8)
    on_air[manual_positions(len(coded))] = coded
    return on_air


def random_frames(rng, count, length=894):
    bits = rng.integers(0, 2, (count, length), np.uint8)
    return bits, 1 - 2.0 * np.array([encode(row) for row in bits])


@given(blocks)
def test_the_encoder_is_the_manuals_shift_register(bits):
    np.testing.assert_array_equal(encode(bits), plain_encode(bits))


def test_a_single_one_gives_the_generators_in_the_manuals_places():
    coded = encode(np.eye(894, dtype=np.uint8)[0])[689 * np.arange(1800) % 1800]
    assert "".join(map(str, coded[0:14:2])) == "1011011"
    assert "".join(map(str, coded[1:14:2])) == "1111001"
    assert not coded[14:].any()


@pytest.mark.parametrize("length", [1, 5, 10])
def test_decoding_finds_the_likeliest_of_all_blocks(length):
    every_block = np.array(list(itertools.product([0, 1], repeat=length)))
    words = 1 - 2.0 * np.array([plain_encode(block) for block in every_block])
    rng = np.random.default_rng(length)
    sent = rng.integers(len(words), size=300)
    llr = words[sent] + 2.5 * rng.standard_normal((len(sent), words.shape[1]))
    likeliest = np.argmax(llr @ words.T, axis=1)
    assert (likeliest != sent).any()
    np.testing.assert_array_equal(decode(llr), every_block[likeliest])


@given(blocks, st.lists(st.integers(0, 10**6), max_size=4), st.sampled_from([1e-20, 1, np.inf]))
def test_any_four_errors_are_corrected_at_any_scale(bits, errors, scale):
    llr = scale * (1 - 2.0 * encode(bits))
    llr[[error % len(llr) for error in errors]] *= -1
    np.testing.assert_array_equal(decode(llr[None])[0], bits)


def test_the_spectrum_is_that_of_the_shift_register():
    found = dict.fromkeys(range(max(SPECTRUM) + 1), 0)
    paths = {(0b100000, 2): (1, 1)}  # (state, distance): (paths, their input ones)
    while paths:
        earlier, paths = paths, {}
        for ((state, distance), (count, ones)), bit in itertools.product(earlier.items(), (0, 1)):
            register = state | bit << 6
            key = (register >> 1, distance + sum(register_outputs(register)))
            if key[1] in found and key[0] == 0:
                found[key[1]] += ones
            elif key[1] in found:
                count_before, ones_before = paths.get(key, (0, 0))
                paths[key] = (count_before + count, ones_before + ones + bit * count)
    assert {distance: ones for distance, ones in found.items() if ones} == SPECTRUM


def test_the_error_rate_lies_just_under_the_union_bound():
    eb_n0, rng = 10 ** (3 / 10), np.random.default_rng(0)
    bound = sum(ones * math.erfc(math.sqrt(d * eb_n0 / 2)) / 2 for d, ones in SPECTRUM.items())
    bits, words = random_frames(rng, 3000)
    llr = words + rng.standard_normal(words.shape, np.float32) / math.sqrt(eb_n0)
    # Half a decibel lost, or hard decisions, would more than treble the rate.
    assert bound / 2 < np.mean(decode(llr) != bits) < bound


@pytest.mark.parametrize("erasure", [0, np.nan])
def test_the_interleaver_bridges_a_fade_of_a_quarter_of_the_frame(erasure):
    bits, llr = random_frames(np.random.default_rng(0), 28)
    for row, start in zip(llr, range(0, 1400, 50), strict=True):
        row[start : start + 450] = erasure
    np.testing.assert_array_equal(decode(llr), bits)


def test_weak_ratios_still_count_late_in_the_longest_frame():
    bits, llr = random_frames(np.random.default_rng(0), 1, 65_000)
    llr[0, manual_positions(llr.shape[1])[:-200]] *= 1e9
    np.testing.assert_array_equal(decode(llr), bits)
