"""The references here are the paper's equations, written out plainly."""

import numpy as np
import pytest
from hypothesis import given, strategies as st
from support import complex_normal, random_qpsk

from sdrwsn import (
    MMSE,
    NLMS,
    RLS,
    SMNLMS,
    AutoBound,
    Beacon,
    InputError,
    LeastSquares,
    VaryingBound,
)
from sdrwsn.estimation import kernels

PRECISIONS = [(np.complex128, 1e-9), (np.complex64, 2e-4)]


def scene(seed, count, shape=(9, 10), noise=0.25):
    rng = np.random.default_rng(seed)
    channel = 0.25 * complex_normal(rng, *shape)
    sent = random_qpsk(rng, count, shape[1])
    return channel, sent, sent @ channel.T + noise * complex_normal(rng, count, shape[0])


def nmse_db(estimator, channel):
    return 20 * np.log10(np.linalg.norm(estimator.channel - channel) / np.linalg.norm(channel))


def paper(algorithm, sent, received, gamma, alpha=0.0, beta=0.0, noise_variance=0.0):
    """Eqs. 26 and 27, or Table I, with the bound of eq. 38."""
    h = np.zeros((received.shape[1], sent.shape[1]), complex)
    p, updates = np.eye(sent.shape[1], dtype=complex), []
    for s, r in zip(sent[:, :, None], received[:, :, None], strict=True):
        before, e = h, r - h @ s
        updates.append(np.linalg.norm(e) > gamma)
        if updates[-1] and algorithm is SMNLMS:
            h = h + (1 - gamma / np.linalg.norm(e)) / (s.conj().T @ s) * e @ s.conj().T
        elif updates[-1]:
            g = (s.conj().T @ p @ s).item()
            lam = (np.linalg.norm(e) / gamma - 1) / g
            k = s.conj().T @ p / (1 + lam * g)
            h, p = h + lam * e @ k, p - lam * p @ s @ k
        h_n = before if algorithm is SMNLMS else h  # Eq. 26 gives H(n+1), and Table I gives H(n).
        gamma = (1 - beta) * gamma + beta * np.sqrt(alpha * np.sum(abs(h_n) ** 2) * noise_variance)
    return h, updates, gamma


@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
@pytest.mark.parametrize("algorithm", [SMNLMS, Beacon])
def test_fixed_bound_follows_the_paper(algorithm, dtype, tolerance):
    _, sent, received = scene(1, 400)
    channel, updates, _ = paper(algorithm, sent, received, 0.8)
    estimator = algorithm(num_outputs=9, num_inputs=10, bound=0.8, dtype=dtype)
    assert estimator.update(sent, received).tolist() == updates
    assert 0.1 < estimator.update_rate == np.mean(updates) < 0.9
    assert estimator.channel.dtype == dtype
    np.testing.assert_allclose(estimator.channel, channel, atol=tolerance)


@pytest.mark.parametrize("algorithm", [SMNLMS, Beacon])
def test_varying_bound_follows_the_paper(algorithm):
    _, sent, received = scene(2, 400)
    channel, updates, gamma = paper(algorithm, sent, received, 0.8, 1.5, 0.01, 0.0625)
    estimator = algorithm(9, 10, VaryingBound(0.0625, alpha=1.5, beta=0.01, initial=0.8))
    assert estimator.update(sent, received).tolist() == updates
    assert estimator.bound == pytest.approx(gamma)
    np.testing.assert_allclose(estimator.channel, channel, atol=1e-9)


@pytest.mark.parametrize("algorithm", [SMNLMS, Beacon])
@pytest.mark.parametrize("shape", [(1, 1), (12, 12), (13, 25), (30, 3)])
def test_shapes_below_at_and_beyond_a_vector_tile_follow_the_paper(algorithm, shape):
    _, sent, received = scene(15, 200, shape)
    bound = 0.27 * np.sqrt(shape[0])
    channel, updates, _ = paper(algorithm, sent, received, bound)
    estimator = algorithm(*shape, bound)
    assert estimator.update(sent, received).tolist() == updates
    np.testing.assert_allclose(estimator.channel, channel, atol=1e-9)


@pytest.mark.parametrize("algorithm", [SMNLMS, Beacon])
@pytest.mark.parametrize("scale", [1e-25, 1e25])
def test_errors_whose_squares_leave_single_precision_follow_the_paper(algorithm, scale):
    _, sent, received = scene(1, 400)
    channel, updates, _ = paper(algorithm, sent, received, 0.8)
    estimator = algorithm(9, 10, 0.8 * scale, dtype=np.complex64)
    assert estimator.update(sent, scale * received).tolist() == updates
    np.testing.assert_allclose(estimator.channel / scale, channel, atol=2e-4)


@pytest.mark.parametrize("algorithm", [SMNLMS, Beacon])
@pytest.mark.parametrize("shape", [(9, 2), (3, 14)])
def test_single_updates_for_the_detector_follow_the_paper(algorithm, shape):
    _, sent, received = scene(16, 200, shape)
    channel, _, gamma = paper(algorithm, sent, received, 0.5, 1.5, 0.01, 0.0625)
    estimator = algorithm(*shape, VaryingBound(0.0625, initial=0.5))
    rule, h, p, state = estimator._rule, estimator._h, estimator._p, estimator._state
    for s, r in zip(sent, received, strict=True):
        e = r - h @ s
        if np.linalg.norm(e) > estimator.bound:
            kernels.adapt(rule, h, p, state, s, e, np.vdot(e, e).real, np.empty_like(s))
        kernels.move_bound(state)
    assert estimator.bound == pytest.approx(gamma)
    np.testing.assert_allclose(h, channel, atol=1e-9)


def test_nlms_is_the_textbook_recursion():
    _, sent, received = scene(3, 200)
    h = np.zeros((9, 10), complex)
    for s, r in zip(sent, received, strict=True):
        h += 0.3 * np.outer(r - h @ s, s.conj()) / np.vdot(s, s)
    estimator = NLMS(9, 10, step=0.3)
    estimator.update(sent, received)
    np.testing.assert_allclose(estimator.channel, h, atol=1e-12)


@pytest.mark.parametrize(("dtype", "tolerance"), PRECISIONS)
def test_rls_and_least_squares_solve_the_weighted_problem(dtype, tolerance):
    _, sent, received = scene(4, 1500)
    weights = np.sqrt(0.98) ** np.arange(1500)[::-1, None]
    expected = np.linalg.lstsq(sent * weights, received * weights)[0].T
    for estimator in (RLS(9, 10, 0.98, dtype=dtype), LeastSquares(9, 10, 0.98, dtype=dtype)):
        estimator.update(sent[:700], received[:700])
        estimator.update(sent[700:], received[700:])
        np.testing.assert_allclose(estimator.channel, expected, atol=tolerance)


def test_mmse_is_equation_16():
    _, sent, received = scene(5, 14)
    mix = complex_normal(np.random.default_rng(0), 10, 10)
    correlation = mix.conj().T @ mix  # E[H^H H]
    s, r = sent.T, received.T
    inverse = np.linalg.inv(s.conj().T @ correlation @ s + 9 * 0.3 * np.eye(14))
    estimator = MMSE(9, 10, noise_variance=0.3, channel_correlation=correlation / 9)
    estimator.update(sent, received)
    np.testing.assert_allclose(
        estimator.channel, r @ inverse @ s.conj().T @ correlation, atol=1e-10
    )


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_beacon_still_follows_after_a_million_symbols(dtype):
    estimator = Beacon(9, 10, bound=0.6, dtype=dtype)
    _, sent, received = scene(6, 50_000)
    for _ in range(20):
        estimator.update(sent, received)
    assert estimator.num_symbols == 1_000_000
    changed, sent, received = scene(7, 1000)
    assert nmse_db(estimator, changed) > 0
    estimator.update(sent, received)
    assert nmse_db(estimator, changed) < -12


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
@pytest.mark.parametrize(
    ("kind", "setting"), [(Beacon, 0.6), (Beacon, None), (SMNLMS, 0.8), (RLS, 0.95), (NLMS, 0.2)]
)
def test_silence_and_unexcited_inputs_do_no_lasting_harm(kind, setting, dtype):
    rng = np.random.default_rng(8)
    channel, sent, received = scene(8, 3000)
    estimator = kind(9, 10, setting, dtype=dtype)
    assert not estimator.update(np.zeros((500, 10)), np.zeros((500, 9))).any()
    narrow = random_qpsk(rng, 20_000, 2) @ complex_normal(rng, 2, 10)
    estimator.update(narrow, narrow @ channel.T + 0.25 * complex_normal(rng, 20_000, 9))
    estimator.update(sent, received)
    assert nmse_db(estimator, channel) < -12


@pytest.mark.parametrize("kind", [SMNLMS, Beacon])
def test_zero_bound_solves_noise_free_data(kind):
    channel, sent, received = scene(9, 2000, noise=0)
    estimator = kind(9, 10, bound=0)
    estimator.update(sent, received)
    assert nmse_db(estimator, channel) < -200


@pytest.mark.parametrize("kind", [SMNLMS, Beacon])
@pytest.mark.parametrize("scale", [1e-6, 1, 1e4])
@pytest.mark.parametrize("snr_db", [0, 10, 40])
def test_default_bound_needs_no_tuning(kind, scale, snr_db):
    noise = np.sqrt(0.625 / 10 ** (snr_db / 10))
    estimator = kind(9, 10)
    for seed in (10, 11):  # The channel jumps between the two.
        channel, sent, received = scene(seed, 2500, noise=noise)
        estimator.update(sent, scale * received)
        assert nmse_db(estimator, scale * channel) < -snr_db - 9
    assert estimator.update_rate < 0.2


def test_auto_bound_is_exceeded_as_often_as_asked_in_coloured_noise():
    rng = np.random.default_rng(12)
    colour = np.diag([3, 2, 1, 1, 0.1, 0.1])
    estimator = SMNLMS(6, 2, AutoBound(noise_probability=0.2))
    estimator.update(random_qpsk(rng, 3000, 2), complex_normal(rng, 3000, 6) @ colour)
    norms = np.linalg.norm(complex_normal(rng, 20_000, 6) @ colour, axis=1)
    assert np.mean(norms > estimator.bound) == pytest.approx(0.2, abs=0.05)


@given(
    kind=st.sampled_from([SMNLMS, Beacon, NLMS, RLS]),
    shape=st.tuples(st.integers(1, 5), st.integers(1, 5)),
    cuts=st.lists(st.integers(0, 600), max_size=6),
)
def test_chunks_do_not_matter(kind, shape, cuts):
    _, sent, received = scene(13, 600, shape)
    whole, pieces = kind(*shape), kind(*shape)
    whole.update(sent, received)
    for part in np.split(np.arange(600), sorted(cuts)):
        pieces.update(sent[part], received[part])
    np.testing.assert_array_equal(pieces.channel, whole.channel)
    assert pieces.update_rate == whole.update_rate


@given(
    kind=st.sampled_from([SMNLMS, Beacon]),
    bound=st.sampled_from([0.9, VaryingBound(0.0625, initial=0.8)]),
    cuts=st.lists(st.integers(0, 300), max_size=6),
)
def test_chunks_do_not_matter_to_a_given_bound_in_single_precision(kind, bound, cuts):
    _, sent, received = scene(17, 300)
    whole, pieces = (kind(9, 10, bound, dtype=np.complex64) for _ in range(2))
    whole.update(sent, received)
    for part in np.split(np.arange(300), sorted(cuts)):
        pieces.update(sent[part], received[part])
    np.testing.assert_array_equal(pieces.channel, whole.channel)
    assert pieces.bound == whole.bound


@given(st.sampled_from([SMNLMS, Beacon]), st.floats(0.05, 0.5), st.integers(0, 99))
def test_an_update_lands_on_the_bound(kind, bound, seed):
    _, sent, received = scene(seed, 20)
    estimator = kind(9, 10, bound)
    for s, r in zip(sent, received, strict=True):
        updated = estimator.update(s, r)[0]
        error = np.linalg.norm(r - estimator.channel @ s)
        assert error == pytest.approx(bound) if updated else error <= bound


def test_bad_input_is_named_and_changes_nothing():
    _, sent, received = scene(14, 10)
    estimator = Beacon(9, 10, 0.1)
    received[7, 2] = np.nan
    for arguments, message in [
        ((sent, received), "received holds NaN or infinity in row 7"),
        ((sent.T[:, :9], received), r"sent must have shape \(n, 10\)"),
        ((sent, received[:5]), "sent has 10 symbols, but received has 5"),
    ]:
        with pytest.raises(InputError, match=message):
            estimator.update(*arguments)
    assert not estimator.channel.any()
    for name, value in [("bound", -1), ("bound", np.nan), ("num_inputs", 0), ("dtype", float)]:
        with pytest.raises(InputError, match=name):
            Beacon(**{"num_outputs": 9, "num_inputs": 10, name: value})


@pytest.mark.parametrize("bad", [np.nan, np.inf, complex(0, -np.inf)])
@pytest.mark.parametrize("name", ["sent", "received"])
@pytest.mark.parametrize(
    ("kind", "setting"), [(SMNLMS, VaryingBound(0.06)), (Beacon, None), (RLS, 0.99), (NLMS, 0.2)]
)
@pytest.mark.parametrize("row", [0, 59])
def test_refused_input_leaves_no_trace(kind, setting, name, bad, row):
    _, sent, received = scene(18, 60)
    spoilt = {"sent": sent.copy(), "received": received.copy()}
    spoilt[name][row, -1] = bad
    tried, fresh = (kind(9, 10, setting, dtype=np.complex64) for _ in range(2))
    with pytest.raises(InputError, match=f"{name} holds NaN or infinity in row {row}"):
        tried.update(**spoilt)
    np.testing.assert_array_equal(tried.update(sent, received), fresh.update(sent, received))
    np.testing.assert_array_equal(tried.channel, fresh.channel)
