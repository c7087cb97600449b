"""Outage against draws of the links, and against the forms as they are usually written."""

import math

import numpy as np
import pytest
from scipy import integrate, special

import sdrwsn
from sdrwsn import outage_probability
from sdrwsn.phy.constellation import CONSTELLATIONS
from sdrwsn.theory.error_rates import symbol_error_rate


def outage(relay, a, b, d, t, **options):
    a, b, d, t = (None if x is None else 10 * math.log10(x) for x in (a, b, d, t))
    return outage_probability(t, d, relay=relay, to_relay_db=a, from_relay_db=b, **options)


@pytest.mark.parametrize("means", [(10, 20, 3), (4, 4, 4), (300, 1, 0.5)])
def test_each_form_agrees_with_draws(means):
    x, y, z = np.random.default_rng(0).exponential(means, (200_000, 3)).T
    a, b, d = means
    for snrs, expected in [
        (x * y / (x + y + 1), outage("amplify", a, b, None, 3)),
        (z + x * y / (x + y + 2), outage("amplify", a, b, d, 3, relay_noise=2)),
        (z + y * (x > 3), outage("decode", a, b, d, 3)),
        (z + y * (x > 10), outage("decode", a, b, d, 3, relay_threshold_db=10)),
    ]:
        assert np.mean(snrs < 3) == pytest.approx(expected, abs=0.004)


@pytest.mark.parametrize(("a", "b", "d"), 10 ** np.random.default_rng(0).uniform(-1, 4, (12, 3)))
def test_the_quadrature_holds_over_fifty_decibels(a, b, d):
    t = 10

    def relayed(t):
        u = 2 * math.sqrt(t * (t + 1) / (a * b))
        return 1 - u * special.k1(u) * math.exp(-t / a - t / b)

    amplified = integrate.quad(lambda x: math.exp(-x / d) * relayed(t - x) / d, 0, t, epsabs=0)[0]
    assert outage("amplify", a, b, d, t) == pytest.approx(amplified, rel=1e-3)
    silent, both = 1 - math.exp(-t / a), 1 - (d * math.exp(-t / d) - b * math.exp(-t / b)) / (d - b)
    decoded = silent * (1 - math.exp(-t / d)) + (1 - silent) * both
    assert outage("decode", a, b, d, t) == pytest.approx(decoded, rel=1e-3)


@pytest.mark.parametrize("modulation", CONSTELLATIONS)
def test_symbol_errors_agree_with_nearest_points(modulation):
    rng, points = np.random.default_rng(0), CONSTELLATIONS[modulation].points
    sent = rng.integers(len(points), size=50_000)
    heard = points[sent] + rng.normal(size=(len(sent), 2)) @ [1, 1j] * math.sqrt(10**-0.3 / 2)
    wrong = np.mean(abs(heard[:, None] - points).argmin(axis=1) != sent)
    assert wrong == pytest.approx(symbol_error_rate(modulation, 3), abs=0.006)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"relay": "compress"}, "relay must be"),
        ({"relay": "decode"}, "to_relay_db"),
        ({"to_relay_db": 3}, "need relay="),
        ({"relay": "amplify", "to_relay_db": 3, "from_relay_db": math.nan}, "from_relay_db"),
    ],
)
def test_bad_arguments_are_named(options, named):
    with pytest.raises(sdrwsn.InputError, match=named):
        outage_probability(0, 10, **options)
