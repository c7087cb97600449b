"""The paper's experiments against its printed numbers, closed forms and plain NumPy."""

import numpy as np
import pytest
from scipy.special import erfc
from support import complex_normal

from sdrwsn.experiments.paper import analysis, ber, convergence, doppler, readings
from sdrwsn.experiments.paper.contenders import Contender, Curves, family, follow, settled_stops
from sdrwsn.experiments.paper.model import LINKS, Assumptions, draw_packet, draw_upstream
from sdrwsn.experiments.paper.results import check, check_steps, claim
from sdrwsn.experiments.paper.statistics import Estimate
from sdrwsn.experiments.paper.workers import Workers
from sdrwsn.theory.steady_state import excess_mse
from sdrwsn.theory.updates import update_probability


def test_beacons_update_rates_are_the_papers():
    line_up = family("BEACON", 0.6, 0.8)
    curves = Curves.in_block_fading(Workers(0), 600, Assumptions(), line_up, [2000])
    assert [curves.rate(c).value for c in line_up] == pytest.approx([0.9128, 0.4356], abs=0.03)


def test_the_best_fixed_bound_is_the_papers():
    line_up = convergence.SM_NLMS_BOUNDS
    curves = Curves.in_block_fading(Workers(0), 50, Assumptions(), line_up, settled_stops(1000))
    assert 0.7 <= curves.best(line_up).setting <= 0.9
    assert convergence.best_bound(curves).verdict == "holds"


def test_the_baselines_reach_their_textbook_errors():
    # At 10 dB: step / (2 - step) for NLMS, and N / (n - N) for least squares on n symbols.
    line_up = [Contender("NLMS", 0.2), Contender("RLS", 1), Contender("MMSE")]
    curves = Curves.in_block_fading(Workers(0), 40, Assumptions(), line_up, settled_stops(1000))
    expected = 10 * np.log10(0.1 * np.array([0.2 / 1.8, 10 / 950, 10 / 90]))
    assert [curves.final_db(c).value for c in line_up] == pytest.approx(expected, abs=0.3)


def test_following_a_moving_channel_matches_a_plain_loop():
    moving = 1 + np.linspace(0, 1, 60)[:, None, None] * np.ones(LINKS.shape)
    packet = draw_packet("moving", Assumptions(), 60, moving)
    estimate, bound, errors, updates = np.zeros((9, 10), complex), 0.8, [], 0
    for truth, sent, received in zip(packet.channel, packet.sent, packet.received, strict=True):
        error = received - estimate @ sent
        if (norm := np.linalg.norm(error)) > bound:
            estimate += (1 - bound / norm) * np.outer(error, sent.conj()) / np.vdot(sent, sent)
            updates += 1
        errors.append((np.linalg.norm(truth - estimate) / np.linalg.norm(truth)) ** 2)
    followed = follow(packet, Assumptions(), [Contender("SM-NLMS", bound)], [25, 60])
    assert followed[0] == pytest.approx([errors[24], errors[59], updates / 60])


@pytest.mark.parametrize("noise", ["per packet", "average"])
@pytest.mark.parametrize("regressors", ["independent", "rebuilt"])
def test_the_snr_is_what_the_destination_measures(noise, regressors):
    assumed = Assumptions(snr_db=7, noise=noise, regressors=regressors, upstream_variance=0.5)
    packets = [draw_packet(f"snr/{index}", assumed, 20) for index in range(600)]
    signal = np.mean([abs(p.sent @ p.channel.T) ** 2 for p in packets])
    assert signal / np.mean([p.noise_variance for p in packets]) == pytest.approx(10**0.7, rel=0.08)


def test_the_known_channel_ber_of_the_reference_network():
    # 4.77e-2 at -2 dB with unit links, from a separate NumPy prototype on 100,000 draws.
    rng = np.random.default_rng(3)
    variances = np.array(
        [
            ber.detector_for(LINKS * complex_normal(rng, 9, 10), draw_upstream(rng, 1), 10**0.2)[1]
            for _ in range(2000)
        ]
    )
    assert np.mean(erfc(np.sqrt(0.5 / variances)) / 2) == pytest.approx(4.77e-2, rel=0.05)


def test_counted_errors_match_the_detectors_variance_and_estimating_costs_some():
    labels = Workers(0).labels(30)
    counted = np.mean([ber.error_rates(label, 0, own_training=True) for label in labels], axis=0)
    packets = [
        draw_packet(label, Assumptions(snr_db=0, regressors="rebuilt"), 1) for label in labels
    ]
    variances = np.array(
        [ber.detector_for(p.channel, p.upstream, p.noise_variance).variance for p in packets]
    )
    *_, rls, known = counted
    assert known == pytest.approx(np.mean(erfc(np.sqrt(0.5 / variances)) / 2), rel=0.05)
    assert known < rls < 1.2 * known


@pytest.mark.parametrize("ratio", [0.5, 1.0, 1.5])
@pytest.mark.parametrize(("name", "tolerance"), [("SM-NLMS", 0.04), ("BEACON", 0.17)])
def test_the_steady_state_against_the_analysis(name, tolerance, ratio):
    packet = draw_packet("steady", Assumptions(), 40_000)
    rate, excess, *_ = analysis.measure_steady_state(packet, name, ratio)
    bound = (9 * ratio) ** 0.5
    assert rate > update_probability(bound, 1, 9)
    assert excess_mse(bound, 1, 9, method="energy") / 9 == pytest.approx(excess, rel=tolerance)


def test_clarke_fading_matches_j0():
    verdict, _ = doppler.clarke_autocorrelation(Workers(0, share=0.5))
    assert verdict.verdict == "holds"


def test_refitting_finds_the_scale_that_the_figures_use():
    fitted = readings.fit_scale(Workers(0, share=0.2), Assumptions(link_variance=3))
    assert fitted.link_variance == pytest.approx(Assumptions().link_variance, rel=0.12)


def test_standard_errors_match_the_textbook_and_cancel_in_pairs():
    samples = np.random.default_rng(0).gamma(2, size=400)
    mean, textbook = Estimate.mean(samples), samples.std(ddof=1) / 20
    assert mean.standard_error == pytest.approx(textbook)
    assert mean.db().standard_error == pytest.approx(4.343 * textbook / mean.value, rel=0.01)
    assert (Estimate.mean(samples + 1) - mean).standard_error == pytest.approx(0, abs=1e-12)
    assert (Estimate.mean(3 * samples) / mean).standard_error == pytest.approx(0, abs=1e-12)


@pytest.mark.parametrize(
    ("low", "high", "verdict"),
    [
        (6.9, 13.1, "holds"),
        (7.1, None, "undecided"),
        (None, 12.9, "undecided"),
        (12.9, None, "undecided"),
        (13.1, None, "does not hold"),
        (None, 6.9, "does not hold"),
    ],
)
def test_a_verdict_needs_three_standard_errors(low, high, verdict):
    ten_plus_or_minus_one = Estimate.mean(np.array([9.0, 11.0]))
    assert check("x", ten_plus_or_minus_one, low, high).verdict == verdict


def test_one_bad_step_sinks_a_claim_and_is_named():
    values = {name: Estimate.exact(value) for name, value in {"a": 1, "b": 3, "c": 2}.items()}
    rising = check_steps("x", values, rising=True)
    assert (rising.quantity, rising.value) == ("x, worst step: b to c", -1)
    assert claim("key", "", check("y", values["a"], low=0), rising).verdict == "does not hold"
