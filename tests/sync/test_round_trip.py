"""Measuring a delay, and the chance of a false match."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import special
from support import complex_normal, random_qpsk

import sdrwsn
from sdrwsn.sync import chance
from sdrwsn.sync.round_trip import delay_of


@given(seed=st.integers(0, 2**32), delay=st.floats(1, 250), level=st.floats(-6, 1))
def test_a_delay_is_found_to_a_fiftieth_of_a_sample_at_any_level(seed, delay, level):
    rng = np.random.default_rng(seed)
    sent = sdrwsn.Pulse().shape(random_qpsk(rng, 32))
    turns = np.exp(-2j * np.pi * (np.fft.fftfreq(1024) * delay + rng.random()))
    heard = np.fft.ifft(np.fft.fft(sent, 1024) * turns)[:350] + 0.01 * complex_normal(rng, 350)
    assert delay_of(sent, 10**level * (heard + 0.5), 32) == pytest.approx(delay, abs=0.02)


@given(seed=st.integers(0, 2**32))
def test_other_pilots_noise_and_silence_give_no_delay(seed):
    rng = np.random.default_rng(seed)
    sent, other = (sdrwsn.Pulse().shape(random_qpsk(rng, count)) for count in (32, 200))
    for heard in (other, complex_normal(rng, 350), np.zeros(350, complex)):
        assert delay_of(sent, heard, 32) is None


@given(share=st.floats(0.01, 0.99), words=st.integers(1, 16), spare=st.integers(4, 240))
def test_chance_follows_the_beta_law(share, words, spare):
    expected = special.betainc(spare, words, share)
    assert chance.p_value(share, spare + words, words) == pytest.approx(expected, 1e-9, 1e-250)
    expected = special.betaincinv(spare, words, share * 1e-9)
    assert chance.most_unexplained(share * 1e-9, spare + words, words) == pytest.approx(expected)
