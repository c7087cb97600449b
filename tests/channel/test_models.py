import numpy as np
import pytest
from scipy import special, stats
from support import complex_normal

from sdrwsn.channel.fading import BlockFading, ClarkeFading, TraceFading
from sdrwsn.channel.front_end import FrontEnd
from sdrwsn.channel.kernels import add_convolved, add_noise, superpose
from sdrwsn.channel.multipath import convolve
from sdrwsn.channel.oscillator import PhaseNoise


def test_block_fading_is_rayleigh_and_fresh_each_cycle():
    fading = BlockFading("test", 4)
    gains = np.concatenate([fading.gains(np.zeros(1), cycle) for cycle in range(2000)])
    assert stats.kstest(abs(gains.ravel()) ** 2, "expon").pvalue > 0.01
    assert abs(np.mean(gains[1:] * gains[:-1].conj())) < 0.04
    np.testing.assert_allclose(gains.T @ gains.conj() / 2000, np.eye(4), atol=0.08)


def test_each_clarke_link_has_the_bessel_autocorrelation():
    gains = ClarkeFading("test", 3, doppler=0.05).gains(np.arange(40_000.0), 0)
    for lag in (0, 3, 8, 12, 20, 40):
        measured = np.mean(gains[lag:] * gains[: len(gains) - lag].conj(), axis=0)
        np.testing.assert_allclose(measured, special.j0(2 * np.pi * 0.05 * lag), atol=0.04)
    assert np.mean(abs(gains) ** 2 < 0.1) == pytest.approx(1 - np.exp(-0.1), rel=0.1)


def test_a_trace_is_held_or_interpolated_and_repeats():
    rows = np.array([[1.0], [3.0j]])
    assert TraceFading(rows, None).gains(np.array([0.0, 9.0]), 3).tolist() == [[3j], [3j]]
    times = np.array([0.0, 5.0, 10.0, 20.0])
    np.testing.assert_allclose(TraceFading(rows, 10).gains(times, 0)[:, 0], [1, 0.5 + 1.5j, 3j, 1])


def test_superposition_joins_gains_with_straight_lines():
    air, burst = np.ones((2, 30), np.complex64), np.arange(20).astype(np.complex64) * 1j
    gains = np.array([[1, 0], [2j, 1], [0, 5], [1, 1]], np.complex64)
    superpose(air, 4, burst, gains)
    for row, column in zip(air, gains.T, strict=True):
        line = np.interp(np.arange(20), np.linspace(0, 20, 4), column)
        np.testing.assert_allclose(row, 1 + np.pad(burst * line, (4, 6)), atol=1e-4)


@pytest.mark.parametrize("first", [3, -5])
@pytest.mark.parametrize("num_lags", [1, 4, 27])
@pytest.mark.parametrize(("num_knots", "moves"), [(2, False), (2, True), (9, True), (150, True)])
def test_the_compiled_convolution_equals_the_plain_one(num_knots, moves, num_lags, first):
    rng = np.random.default_rng(0)
    burst, responses = complex_normal(rng, 100), complex_normal(rng, num_knots, 3, num_lags)
    if not moves:
        responses[1] = responses[0]
    knots = np.linspace(0, 99 + num_lags, num_knots)
    expected = np.pad(convolve(burst, responses, knots), ((0, 0), (10, 50)))[:, 10 - first :]
    air = np.ones(expected.shape, np.complex64)
    add_convolved(air, first, burst.astype("c8"), responses.astype("c8"), knots)
    np.testing.assert_allclose(air, 1 + expected, atol=2e-5)


def test_phase_noise_has_the_stated_linewidth():
    turns = PhaseNoise(1e-3, np.random.default_rng(0)).next(400_000)
    coherence = np.mean(turns[200:] * turns[:-200].conj()).real
    assert coherence == pytest.approx(np.exp(-np.pi * 1e-3 * 200), abs=0.04)


def test_iq_imbalance_gives_the_textbook_image_and_dc_its_line():
    tone = np.exp(2j * np.pi * np.arange(64) / 8).astype(np.complex64)
    lines = np.abs(np.fft.fft(FrontEnd(1.0, 5.0, dc=0.1j).receive(tone))) / 64
    gain, cosine = 10 ** (1 / 20), np.cos(np.radians(5))
    rejection = (1 - 2 * gain * cosine + gain**2) / (1 + 2 * gain * cosine + gain**2)
    assert (lines[-8] / lines[8]) ** 2 == pytest.approx(rejection, rel=1e-3)
    assert lines[0] == pytest.approx(0.1, rel=1e-4)


def test_converters_clip_and_round():
    samples = np.array([0.3 - 2j, 2 + 0.01j], np.complex64)
    assert FrontEnd(adc_bits=3).receive(samples).tolist() == [0.25 - 1j, 0.75]
    np.testing.assert_allclose(
        FrontEnd(clip_level=0.5).transmit(samples), [0.3 - 0.5j, 0.5 + 0.01j]
    )


def test_noise_is_white_and_gaussian_into_its_tails():
    samples, other = np.zeros((2, 2_000_000), np.complex64)
    add_noise(samples, 2.0, -5, 0)
    add_noise(other, 2.0, -4, 0)
    powers = abs(samples.astype(complex)) ** 2 / 4
    assert stats.kstest(powers, "expon").pvalue > 0.01
    assert stats.kstest(np.angle(samples), "uniform", (-np.pi, 2 * np.pi)).pvalue > 0.01
    assert np.sum(powers > 10) == pytest.approx(len(powers) * np.exp(-10), rel=0.3)
    for partner in (other, np.roll(samples, 1), np.roll(samples, 2), samples.conj()):
        assert abs(np.vdot(samples, partner)) / len(samples) / 4 < 0.003
