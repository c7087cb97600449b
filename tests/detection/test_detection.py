import itertools

import numpy as np
import pytest
from scipy import stats
from support import complex_normal, random_qpsk

import sdrwsn
from sdrwsn.theory.updates import whitened_bound


@pytest.mark.parametrize("zero_forcing", [False, True])
def test_linear_detection_is_unbiased_with_the_stated_variance(zero_forcing):
    rng = np.random.default_rng(0)
    channel, colour = complex_normal(rng, 4, 2), 0.5 * complex_normal(rng, 4, 4)
    sent = random_qpsk(rng, 40_000, 2)
    received = sent @ channel.T + complex_normal(rng, 40_000, 4) @ colour.T
    covariance = colour @ colour.conj().T
    weights, variance = sdrwsn.linear_detector(channel, covariance, zero_forcing=zero_forcing)
    error = received @ weights.T - sent
    np.testing.assert_allclose(np.mean(error * sent.conj(), axis=0), 0, atol=0.01)
    np.testing.assert_allclose(np.mean(abs(error) ** 2, axis=0), variance, rtol=0.03)
    if zero_forcing:
        np.testing.assert_allclose(weights @ channel, np.eye(2), atol=1e-12)
    else:
        wiener = channel.conj().T @ np.linalg.inv(channel @ channel.conj().T + covariance)
        np.testing.assert_allclose(weights, wiener / np.diag(wiener @ channel)[:, None], atol=1e-10)


def test_the_whitened_bound_follows_the_f_law():
    expected = 9 * 98 / 90 * stats.f.isf(0.03, 2 * 9, 2 * 90)
    assert whitened_bound(0.03, 9, 98) ** 2 == pytest.approx(expected)


def detect(settings, channel_at, noise, num_frames=1, seed=1, edit=lambda frames: None):
    """Symbol-rate frames through `Detector`. `channel_at(rng, times)` is (n, branches, sources)."""
    rng = np.random.default_rng(seed)
    flowgraph = sdrwsn.load_flowgraph({"network": {"sources": 2, "destinations": 4}}, settings)
    detector, layout = sdrwsn.Detector(flowgraph), flowgraph.layout
    frames = detector.input.empty(num_frames)
    data = random_qpsk(rng, num_frames, 900, 2)
    for frame, symbols in zip(frames, data, strict=True):
        sent = np.r_[layout.known_symbols, symbols][:, :, None]
        clean = (channel_at(rng, np.arange(1032)[:, None, None]) @ sent)[:, :, 0]
        frame["symbols"] = clean + complex_normal(rng, *clean.shape) @ noise.T
    edit(frames)
    return detector(frames), data.transpose(0, 2, 1)


def ber(found, data):
    return np.mean(sdrwsn.qpsk_demodulate(found["symbols"]) != sdrwsn.qpsk_demodulate(data))


CHANNEL = complex_normal(np.random.default_rng(5), 4, 2)
ML_TWICE = {"receiver.detector": "ml", "receiver.passes": 2}
WHITE = 0.15 * np.eye(4)


@pytest.mark.parametrize("detector", ["mmse", "zf"])
@pytest.mark.parametrize(
    "estimator", ["beacon", "sm-nlms", "sm-kalman", "nlms", "rls", "ls", "mmse"]
)
def test_error_is_near_that_of_a_known_channel_in_coloured_noise(estimator, detector):
    noise = 0.3 * np.eye(4) + np.outer([1, 1j, -1, 1], [1, 0, 0, 0])
    settings = {"receiver.estimator": estimator, "receiver.detector": detector}
    found, data = detect(settings, lambda *_: CHANNEL, noise, 10)
    information = CHANNEL.conj().T @ np.linalg.solve(noise @ noise.conj().T, CHANNEL)
    prior = float(detector == "mmse")
    error = np.linalg.inv(information + prior * np.eye(2)).diagonal().real
    measured = np.mean(abs(found["symbols"] - data) ** 2, axis=(0, 2))
    excess = 1 if estimator == "sm-kalman" else 1.07  # It goes on learning the noise in the data.
    np.testing.assert_allclose(measured / (error / (1 - prior * error)), excess, atol=0.08)


def test_turning_sources_and_radios_force_no_updates():
    offsets, shifts = np.array([0.013, -0.011]), np.array([0, 0.004, -0.003, 0.001])[:, None]
    settings = {"receiver.max_cfo": 0.02, "network.separate_destinations": True}
    found, data = detect(
        settings, lambda _, n: CHANNEL * np.exp(2j * np.pi * n * (offsets + shifts)), WHITE, 8
    )
    assert ber(found, data) == 0
    assert found["updated"].mean() < 0.012
    np.testing.assert_allclose(np.diff(found["cfo"]), -0.024, atol=1e-5)
    final = CHANNEL * np.exp(2j * np.pi * 1031 * (offsets + shifts))
    np.testing.assert_allclose(found["channel"][-1], final, atol=0.12)


def test_an_offset_that_jumps_is_not_held_back_by_its_past():
    offsets = iter([0.008] * 8 + [-0.005] * 2)
    found, data = detect(
        {}, lambda _, n: CHANNEL * np.exp(2j * np.pi * n * next(offsets)), WHITE, 10
    )
    assert ber(found, data) == 0


@pytest.mark.parametrize(
    "settings",
    [
        {"receiver.estimator": "beacon"},
        {"receiver.estimator": "sm-nlms"},
        {"receiver.bound": 3.0},
        ML_TWICE,
        {"receiver.bound": "varying"},
        {"receiver.estimator": "rls", "receiver.forgetting": 0.98},
        {"receiver.estimator": "nlms", "receiver.step": 0.05},
    ],
)
def test_tracking_follows_a_channel_that_defeats_a_frozen_estimate(settings):
    def moving(_, n):
        return CHANNEL * np.cos(n / 800) + CHANNEL[:, ::-1] * np.sin(n / 800) * [1, -1]

    assert ber(*detect({"receiver.estimator": "ls"}, moving, WHITE)) > 0.05
    assert ber(*detect(settings, moving, WHITE)) == 0


def test_wrong_decisions_do_not_ruin_the_estimate():
    def square(rng, _):
        return np.r_[complex_normal(rng, 2, 2), np.zeros((2, 2))]

    frozen = ber(*detect({"receiver.estimator": "ls"}, square, WHITE, 150))
    assert 1e-3 < ber(*detect({}, square, WHITE, 150)) < 1.1 * frozen


def test_a_silent_source_and_a_missing_branch_are_left_out():
    def drop_branch(frames):
        frames["symbols"][:, :, 2] = 0

    found, data = detect({}, lambda *_: CHANNEL * [0, 1], WHITE, 3, edit=drop_branch)
    assert found["heard"].tolist() == [[False, True]] * 3
    np.testing.assert_allclose(found["symbols"][:, 1], data[:, 1], atol=0.6)
    assert len(detect({}, lambda *_: 0 * CHANNEL, WHITE, 20)[0]) == 0


def test_ml_picks_the_likeliest_symbols_with_max_log_ratios():
    rng = np.random.default_rng(6)
    bits = np.array(list(itertools.product([0, 1], repeat=6)))
    for _ in range(20):
        channel, received = complex_normal(rng, 2, 3), complex_normal(rng, 2)
        rotors = np.exp(2j * np.pi * rng.random(3))
        candidates = sdrwsn.qpsk_modulate(bits) * rotors
        costs = np.sum(abs(received - candidates @ channel.T) ** 2, axis=1)
        llr = sdrwsn.MLDetector().detect(channel * rotors, received[None], sdrwsn.QPSK)[1].ravel()
        expected = [costs[column == 1].min() - costs[column == 0].min() for column in bits.T]
        np.testing.assert_allclose(llr, expected, atol=1e-5)


def llr_errors(found, data):
    return (found["llr"] < 0) != sdrwsn.qpsk_demodulate(data)


@pytest.mark.parametrize("detector", ["mmse", "ml"])
def test_soft_outputs_predict_their_own_error_rate(detector):
    found, data = detect({"receiver.detector": detector}, lambda *_: CHANNEL, 6 * WHITE, 20)
    predicted = np.mean(1 / (1 + np.exp(np.minimum(abs(found["llr"]), 50))))
    assert llr_errors(found, data).mean() == pytest.approx(predicted, rel=0.25)


def test_ml_and_a_second_pass_each_lower_the_errors():
    def drawn(rng, _):
        return complex_normal(rng, 4, 2)

    counts = [
        llr_errors(*detect(settings, drawn, 4 * WHITE, 150)).sum()
        for settings in ({}, {"receiver.detector": "ml"}, ML_TWICE)
    ]
    assert counts[0] > counts[1] > counts[2]
