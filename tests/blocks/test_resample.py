"""Expected values are complex tones, evaluated at the output's sample times."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from support import complex_normal

from sdrwsn._errors import InputError
from sdrwsn.blocks.resample import Resampler
from sdrwsn.stream.block import Chain
from sdrwsn.stream.chunk import Chunk
from sdrwsn.testing import assert_chunk_size_is_irrelevant

LIMIT = 10 ** (-75 / 20)


def tones(frequencies_hz, rate_hz, start, count):
    return np.exp(2j * np.pi * np.outer(np.arange(start, start + count) / rate_hz, frequencies_hz))


def assert_tones_pass(input_rate_hz, output_rate_hz, start=0):
    lower_hz = min(input_rate_hz, output_rate_hz)
    frequencies_hz = np.array([-0.4, 0, 0.23, 0.39]) * lower_hz
    count = round(70 * input_rate_hz / lower_hz)
    chunk = Chunk(tones(frequencies_hz, input_rate_hz, start, count).astype("c8"), start)
    chunks = list(Chain(Resampler(input_rate_hz, output_rate_hz, 4)).stream([chunk]))
    output = np.concatenate([piece.data for piece in chunks])
    assert abs(len(output) - count * output_rate_hz / input_rate_hz) < 1.001
    error = output - tones(frequencies_hz, output_rate_hz, chunks[0].time, len(output))
    edge = round(30 * output_rate_hz / lower_hz)
    assert np.abs(error[edge:-edge]).max() < LIMIT


@pytest.mark.parametrize(
    "rates_hz", [(1e6, 2e6), (2.4e6, 1e6), (44100, 48000), (1e6, 1e6 + 1), (4096, 1), (1, 700.1)]
)
def test_tones_in_the_band_keep_their_level_and_timing(rates_hz):
    assert_tones_pass(*rates_hz)


@settings(max_examples=20, derandomize=True, deadline=None, database=None)
@given(st.floats(-6, 6), st.integers(-(10**6), 10**8))
def test_any_ratio_from_any_start(octaves, start):
    assert_tones_pass(1e6, 1e6 * 2**octaves, start)


@pytest.mark.parametrize("output_rate_hz", [500, 100 * np.pi])
def test_tones_outside_the_output_band_do_not_alias(output_rate_hz):
    frequencies_hz = np.linspace(output_rate_hz / 2, 500, 60)
    output = Resampler(1000, output_rate_hz, 60)(tones(frequencies_hz, 1000, 0, 400).astype("c8"))
    assert np.abs(output[30:-30]).max() < LIMIT


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("output_rate_hz", [1, 3, 7, np.e, 3 * np.pi])
def test_chunk_size_is_irrelevant(output_rate_hz, channels):
    data = complex_normal(np.random.default_rng(5), 400, channels).astype("c8")
    chunks = [Chunk(data[:250], 7), Chunk(data[250:260], 900), Chunk(data[260:], 910, gap=True)]
    assert_chunk_size_is_irrelevant(Resampler(3, output_rate_hz, channels), chunks)


def test_gaps_are_passed_on_and_nothing_leaks_across_them():
    ones, zeros = np.ones((40, 1), "c8"), np.zeros((40, 1), "c8")
    chunks = [
        Chunk(ones, 0),
        Chunk(zeros, 40, gap=True),
        Chunk(ones[:1], 201, gap=True),
        Chunk(zeros, 202),
        Chunk(zeros, 243),
        Chunk(zeros, 400),
    ]
    output = list(Chain(Resampler(4, 1)).stream(chunks))
    assert [(chunk.time, chunk.end, chunk.gap) for chunk in output] == [
        (0, 10, False),
        (10, 20, True),
        (51, 61, True),
        (61, 71, True),
        (100, 110, False),
    ]
    assert not output[1].data.any()


@pytest.mark.parametrize("rates_hz", [(0, 1), (1, float("nan")), (1e6, 1)])
def test_bad_rates(rates_hz):
    with pytest.raises(InputError, match="rate"):
        Resampler(*rates_hz)
