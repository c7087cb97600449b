import math

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import stats
from support import complex_normal

from sdrwsn._errors import InputError
from sdrwsn.phy.constellation import CONSTELLATIONS
from sdrwsn.theory.operations import operation_counts
from sdrwsn.theory.steady_state import excess_mse, excess_mse_from_errors
from sdrwsn.theory.updates import bound_for_update_probability, update_probability


def test_update_probability_on_one_output_is_the_rayleigh_tail():
    assert update_probability(0.7, 0.2, 1) == pytest.approx(math.exp(-0.49 / 0.2))


def test_update_probability_is_how_often_noise_passes_the_bound():
    noise = math.sqrt(0.1) * complex_normal(np.random.default_rng(1), 50_000, 9)
    passed = np.mean(np.linalg.norm(noise, axis=1) > 1.05)
    assert update_probability(1.05, 0.1, 9) == pytest.approx(passed, abs=0.006)


def test_the_bound_matches_a_chi_square_table():
    # The upper 5% point of chi-square with 18 degrees of freedom is 28.869.
    assert bound_for_update_probability(0.05, 2, 9) ** 2 == pytest.approx(28.869, abs=1e-3)


@given(st.floats(1e-12, 1), st.floats(1e-20, 1e20), st.integers(1, 1024))
def test_the_bound_inverts_the_probability(probability, variance, outputs):
    bound = bound_for_update_probability(probability, variance, outputs)
    assert update_probability(bound, variance, outputs) == pytest.approx(probability, rel=1e-8)


@pytest.mark.parametrize("method", ["paper", "energy"])
@pytest.mark.parametrize("outputs", [1, 9, 1024])
def test_a_zero_bound_gives_the_misadjustment_of_nlms_at_unit_step(method, outputs):
    # NLMS's misadjustment is step / (2 - step).
    assert excess_mse(0, 0.3, outputs, method=method) == pytest.approx(0.3 * outputs)


@pytest.mark.parametrize(("bound", "outputs"), [(0.4, 1), (0.3, 9), (1.0, 9), (1.5, 9), (2.6, 64)])
def test_the_solved_excess_satisfies_eq_55_as_printed(bound, outputs):
    excess = excess_mse(bound, 0.1, outputs)
    norm = stats.chi(2 * outputs, scale=math.sqrt((0.1 + excess / outputs) / 2))
    p = norm.sf(bound)
    x = norm.expect(lambda e: 1 / e, lb=bound, conditional=True)
    y = norm.expect(lambda e: e, lb=bound, conditional=True)
    z = norm.expect(lambda e: e * e, ub=bound, conditional=True)
    numerator = 2 * bound * y * p + z * (1 - p) - outputs * 0.1 - bound**2 * p
    assert numerator / (2 * bound * x * p - 2 * p + 1) == pytest.approx(excess, rel=1e-5)


@given(st.floats(0, 999), st.floats(1e-20, 1e20), st.integers(1, 1024))
def test_the_energy_balance_lies_below_eq_55_at_any_scale(relative_bound, variance, outputs):
    bound = relative_bound * math.sqrt(outputs * variance)
    energy, paper = (excess_mse(bound, variance, outputs, method=m) for m in ("energy", "paper"))
    assert 0 < energy <= paper * (1 + 1e-9)


def test_the_semi_analytical_excess_by_hand():
    # X = 3/8, Y = 3, Z = 5/8, and P = 1/2 unless given.
    norms = [0.5, 1.0, 2.0, 4.0]
    assert excess_mse_from_errors(norms, 1, 0.25, 2) == pytest.approx(37 / 6)
    assert excess_mse_from_errors(norms, 1, 0.25, 2, update_probability=0.2) == pytest.approx(4 / 3)


def test_with_no_updates_the_semi_analytical_excess_is_the_error_less_the_noise():
    assert excess_mse_from_errors([1, 3], 5, 1, 2) == pytest.approx(3)


@pytest.mark.parametrize(
    ("estimator", "shape", "by_hand"),
    [
        ("nlms", (9, 10), (199, 189, 1)),
        ("nlms", (9, 2), (40, 37, 1)),
        ("sm-nlms", (9, 10), (99 + 109 / 4, 98 + 100 / 4, 2)),
        ("rls", (9, 10), (590, 470, 2)),
        ("beacon", (9, 10), (209 + 309 / 4, 197 + 282 / 4, 2)),
        ("beacon", (9, 2), (33 + 30 / 4, 29 + 26 / 4, 2)),
    ],
)
def test_operation_counts_follow_table_ii(estimator, shape, by_hand):
    assert operation_counts(estimator, *shape, 0.25) == by_hand


@pytest.mark.parametrize(
    ("call", "named"),
    [
        (lambda: update_probability(-1, 1, 9), "bound"),
        (lambda: update_probability(1, 0, 9), "noise_variance"),
        (lambda: update_probability(1, 1, 2.5), "num_outputs"),
        (lambda: bound_for_update_probability(0, 1, 9), "probability"),
        (lambda: excess_mse(math.nan, 1, 9), "bound"),
        (lambda: excess_mse(1e9, 1, 9), "at most 3000"),
        (lambda: excess_mse(1, 1, 9, method="exact"), "'paper' or 'energy'"),
        (lambda: excess_mse_from_errors([], 1, 1, 9), "error_norms"),
        (lambda: excess_mse_from_errors([1j], 1, 1, 9), "error_norms"),
        (lambda: excess_mse_from_errors([1, math.nan], 1, 1, 9), "error_norms"),
        (lambda: excess_mse_from_errors([[1], [1, 2]], 1, 1, 9), "error_norms"),
        (lambda: excess_mse_from_errors([3], 1, 1, 9, update_probability=0.5), "one side"),
        (lambda: excess_mse_from_errors([2], 1, 1, 9), "pole"),
        (lambda: operation_counts("lms", 9, 10), "sm-nlms, rls"),
        (lambda: operation_counts("rls", 9, 10, 1.5), "update_probability"),
    ],
)
def test_bad_arguments_are_named(call, named):
    with pytest.raises(InputError, match=named):
        call()


def steady_excess(modulation):
    """Of SM-NLMS with one input, in noise of variance 0.1 on 9 outputs."""
    rng = np.random.default_rng(0)
    sent = rng.choice(CONSTELLATIONS[modulation].points, 400_000)
    estimates, excess = np.zeros((1000, 9), complex), []
    for s in sent.reshape(400, -1, 1):
        error = math.sqrt(0.1) * complex_normal(rng, 1000, 9) - estimates * s
        excess.append(np.mean(np.sum(abs(estimates * s) ** 2, axis=1)))
        estimates += np.maximum(0, 1 - 0.8 / np.linalg.norm(error, axis=1))[:, None] * error / s
    return np.mean(excess[100:])


def test_the_excess_is_refused_for_symbols_of_unequal_energy():
    predicted = excess_mse(0.8, 0.1, 9, method="energy", modulation="8psk")
    assert steady_excess("8psk") == pytest.approx(predicted, rel=0.1)
    assert steady_excess("16qam") > 1.4 * predicted
    with pytest.raises(InputError, match="same energy"):
        excess_mse(0.8, 0.1, 9, modulation="16qam")
    with pytest.raises(InputError, match="same energy"):
        excess_mse_from_errors([0.5, 2], 1, 0.1, 9, modulation="16qam")
    with pytest.raises(InputError, match="modulation must be one of"):
        excess_mse(0.8, 0.1, 9, modulation="fsk")
