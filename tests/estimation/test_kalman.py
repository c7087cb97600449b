"""`SMKalman` against a textbook filter, against closed forms, and against its plain statement."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from support import complex_normal, random_qpsk

import sdrwsn
from sdrwsn import SMKalman
from sdrwsn.estimation.kalman import kernels, recursion
from sdrwsn.estimation.kalman.state import OMEGA, UNTIL_REVIEW, Trail


class PlainKalman(SMKalman):
    _run, _smooth = staticmethod(recursion.run), staticmethod(recursion.smooth)


def link(seed, length, shape, doppler, noise_level):
    """Sent, received and the channels, each entry of which turns at plus or minus `doppler`."""
    rng = np.random.default_rng(seed)
    cycles = doppler * rng.choice([-1, 1], shape) * np.arange(length)[:, None, None]
    channels = np.exp(2j * np.pi * (cycles + rng.random(shape)))
    sent = random_qpsk(rng, length, shape[1])
    noise = noise_level * complex_normal(rng, length, shape[0])
    return sent, np.einsum("nij,nj->ni", channels, sent) + noise, channels


def textbook(sent, received, bound, omega, powers):
    """A gated Kalman filter, and Rauch, Tung and Striebel's smoother. Each output is a column."""
    size = sent.shape[1]
    eye, zero = np.eye(size), np.zeros((size, size))
    f = np.block([[eye, eye], [zero, (1 - 0.6 * omega) * eye]])
    q = np.block([[zero, zero], [zero, omega**3 * np.diag(powers)]])
    x, p = np.zeros((2 * size, received.shape[1])), np.diag([1] * size + [1e-3] * size)
    updated, filtered = [], []
    for s, r in zip(sent, received, strict=True):
        c = np.r_[s, np.zeros(size)][None]
        updated.append(np.linalg.norm(r - c @ x) > bound)
        if updated[-1]:
            k = p @ c.conj().T / (c @ p @ c.conj().T + 1)
            x, p = x + k @ (r - c @ x), p - k @ c @ p
        filtered.append((x, p))
        x, p = f @ x, f @ p @ f.T + q
    smoothed = [x]
    for earlier, p in reversed(filtered):
        gain = p @ f.T @ np.linalg.inv(f @ p @ f.T + q)
        smoothed.insert(0, earlier + gain @ (smoothed[0] - f @ earlier))
    return updated, x.T, np.array(smoothed)[:-1, :size].mT


@pytest.mark.parametrize("loops", [recursion, kernels])
def test_between_reviews_it_is_the_textbook_filter_and_smoother(loops):
    sent, received, _ = link(0, 150, (3, 2), 2e-3, 0.3)
    state = SMKalman(3, 2, bound=0.6)._state
    state.p[:], state.powers[:] = np.diag([1, 1, 1e-3, 1e-3]), [8, 12]
    state.scalars[[OMEGA, UNTIL_REVIEW]] = 0.01, 1000
    trail = Trail.blank(150, (3, 2), smoothing=True)
    loops.run(state, sent, received, trail)
    loops.smooth(trail, sent, received)
    updated, last, smoothed = textbook(sent, received, 0.6, 0.01, [8, 12])
    assert 0.2 < np.mean(updated) < 0.8
    np.testing.assert_array_equal(trail.updated, updated)
    np.testing.assert_allclose(state.x, last, atol=1e-9)
    np.testing.assert_allclose(trail.channels, smoothed, atol=1e-9)


@settings(max_examples=25)
@given(
    seed=st.integers(0, 2**32),
    shape=st.tuples(st.integers(1, 5), st.integers(1, 3)),
    doppler=st.sampled_from([0, 3e-4, 3e-3]),
    noise_level=st.sampled_from([0.02, 0.4]),
    bound=st.sampled_from([None, 0.5, sdrwsn.AutoBound(0.05)]),
    start=st.sampled_from(["zero", "guess", "acquire"]),
)
def test_the_compiled_path_follows_the_plain_one(seed, shape, doppler, noise_level, bound, start):
    sent, received, channels = link(seed, 240, shape, doppler, noise_level)
    sent[100:105] = 0
    received[170:] *= 1j  # A jump, which only the test for a misfit can explain.
    found = []
    for kind in SMKalman, PlainKalman:
        estimator = kind(*shape, bound, noise_variance=noise_level**2 if start == "guess" else None)
        if start == "guess":
            estimator.reset(channels[40], np.eye(shape[1]) / 40)
        elif start == "acquire":
            estimator.acquire(sent[:40], received[:40])
        updated = estimator.update(sent[40:], received[40:])
        state = [getattr(estimator, name) for name in ("channel", "slope", "doppler", "bound")]
        found.append([updated, *state, estimator.whitener, *estimator.smooth(sent, received, 40)])
    for compiled, plain in zip(*found, strict=True):
        np.testing.assert_allclose(compiled, plain, rtol=1e-5, atol=1e-7)


@pytest.mark.parametrize("doppler", [1e-4, 5e-4, 2e-3])
def test_it_finds_the_doppler_and_the_slopes(doppler):
    sent, received, channels = link(1, 6000, (4, 2), doppler, 0.01)
    estimator = SMKalman(4, 2)
    estimator.update(sent[:-1], received[:-1])
    slope = channels[-1] - channels[-2]
    assert estimator.doppler == pytest.approx(doppler, rel=0.15)
    assert np.linalg.norm(estimator.slope - slope) < 0.3 * np.linalg.norm(slope)
    assert abs(estimator.channel - channels[-1]).max() < 0.03
    assert estimator.update_rate < 0.3


def test_on_a_still_channel_it_rests_and_learns_the_noises_colour():
    rng = np.random.default_rng(2)
    sent, clean, channels = link(2, 20_000, (3, 2), 0, 0)
    colour = 0.1 * np.array([[1, 0, 0], [1j, 0.5, 0], [-1, 1, 2]])
    estimator = SMKalman(3, 2)
    updated = estimator.update(sent, clean + complex_normal(rng, 20_000, 3) @ colour.T)
    assert updated[2000:].mean() < 0.02
    np.testing.assert_allclose(estimator.channel, channels[0], atol=0.05)
    white = estimator.whitener @ colour
    np.testing.assert_allclose(white @ white.conj().T, np.eye(3), atol=0.1)


def test_smoothing_at_least_halves_the_error():
    sent, received, channels = link(3, 1000, (4, 2), 1e-3, 0.3)
    estimator, predicted = SMKalman(4, 2), []
    estimator.acquire(sent[:100], received[:100])
    for s, r in zip(sent[100:], received[100:], strict=True):
        predicted.append(estimator.channel)
        estimator.update(s, r)
    smoothed = estimator.smooth(sent, received, 100).channels
    before, after = (np.mean(abs(h - channels[100:]) ** 2) for h in (predicted, smoothed))
    assert after < before / 2


def test_chunks_pickling_and_scale_change_nothing():
    sent, received, _ = link(4, 600, (3, 2), 1e-3, 0.1)
    whole, parts, scaled = (SMKalman(3, 2) for _ in range(3))
    updated, flags = whole.update(sent, received), []
    for rows in np.array_split(np.arange(600), 7):
        parts = pickle.loads(pickle.dumps(parts))
        flags += list(parts.update(sent[rows], received[rows]))
    np.testing.assert_array_equal(flags, updated)
    np.testing.assert_array_equal(parts.channel, whole.channel)
    np.testing.assert_array_equal(scaled.update(1e3 * sent, 1e-6 * received), updated)
    np.testing.assert_allclose(1e9 * scaled.channel, whole.channel, atol=1e-5)


def test_it_outlasts_silence_an_idle_input_and_no_noise():
    sent, received, channels = link(5, 2000, (2, 2), 1e-3, 0)
    estimator = SMKalman(2, 2, dtype=np.complex64)
    estimator.update(sent, received)
    assert not estimator.update(np.zeros((20_000, 2)), np.zeros((20_000, 2))).any()
    alone = np.tile(sent * [1, 0], (10, 1))
    estimator.update(alone, alone @ channels[0].T)
    estimator.update(sent[:-1], received[:-1])
    assert estimator.channel.dtype == np.complex64
    np.testing.assert_allclose(estimator.channel, channels[-1], atol=0.01)


@pytest.mark.parametrize(
    ("mistake", "cause"),
    [
        (lambda _: SMKalman(1, 1, bound=-1), "bound"),
        (lambda _: SMKalman(1, 1, noise_variance=0), "noise_variance"),
        (lambda _: SMKalman(1, 1, max_update_rate=2), "max_update_rate"),
        (lambda e: e.update([1, 1], [1, np.nan]), "row 1"),
        (lambda e: e.update([1, 1], [1, 1e200]), "row 1"),
        (lambda e: e.acquire([1, 1], [1, 1]), "at least 3"),
        (lambda e: e.smooth([1] * 5, [1] * 5, 5), "num_known"),
        (lambda e: e.reset([[1]], [[-1]]), "positive semidefinite"),
    ],
)
def test_bad_input_is_refused_and_changes_nothing(mistake, cause):
    estimator = SMKalman(1, 1)
    estimator.reset([[2]])
    with pytest.raises(sdrwsn.InputError, match=cause):
        mistake(estimator)
    assert estimator.channel == 2
