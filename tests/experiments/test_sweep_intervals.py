"""Coverage of the intervals, on laws whose mean is known. Run as a script for the full table."""

import numpy as np
import pytest
from scipy import special, stats

from sdrwsn.experiments.sweep.batch import Counts
from sdrwsn.experiments.sweep.plan import make_plan
from sdrwsn.experiments.sweep.schedule import Schedule
from sdrwsn.scoring.intervals import clustered_rate

BITS, BATCH = 1800, 50


def rayleigh(snr_db, draws_per_batch):
    """QPSK in flat Rayleigh fading, and its mean BER in closed form."""
    snr = 10 ** (snr_db / 10) / 2

    def frame_bers(rng, batches):
        gains = rng.exponential(size=(batches, draws_per_batch))
        return special.erfc(np.sqrt(snr * gains)) / 2 * np.ones(BATCH)

    return frame_bers, (1 - np.sqrt(snr / (1 + snr))) / 2


def lost_frames(chance, floor):
    def frame_bers(rng, batches):
        return np.where(rng.random((batches, BATCH)) < chance, 0.5, floor)

    return frame_bers, chance / 2 + (1 - chance) * floor


def uneven_batches(median):
    """A log-normal factor on each batch, of which the flowgraph gives no warning."""

    def frame_bers(rng, batches):
        return median * rng.lognormal(size=(batches, 1)) * np.ones(BATCH)

    return frame_bers, median * np.exp(0.5)


BLOCK, STILL = {"fading": "block"}, {"fading": "clarke", "doppler": 1e-9}
LAWS = {
    "independent bits, BER 0.1": (*lost_frames(0, 0.1), BLOCK),
    "Rayleigh by frame, 10 dB": (*rayleigh(10, BATCH), BLOCK),
    "Rayleigh by frame, 30 dB": (*rayleigh(30, BATCH), BLOCK),
    "Rayleigh by batch, 10 dB": (*rayleigh(10, 1), STILL),
    "Rayleigh by batch, 30 dB": (*rayleigh(30, 1), STILL),
    "BER 1e-4, 1 frame in 1000 lost": (*lost_frames(1e-3, 1e-4), BLOCK),
    "log-normal batches": (*uneven_batches(5e-3), BLOCK),
}


def simulated_sweeps(law, frames, precision, repeats):
    """Each sweep's result and the errors in its batches, with the real rule for stopping."""
    frame_bers, _, channel = LAWS[law]
    plan, rng = make_plan({"channel": channel}, {}, "symbol", 0, BATCH), np.random.default_rng(1)
    for _ in range(repeats):
        errors = rng.binomial(BITS, frame_bers(rng, frames // BATCH))
        wrong, intact = errors.sum(axis=1).tolist(), (errors == 0).sum(axis=1).tolist()
        schedule = Schedule(plan, frames, precision)
        while batch := schedule.take():
            n = batch.number
            schedule.add(
                batch, Counts(BATCH, BATCH, BATCH, intact[n], BATCH * BITS, wrong[n], 0, 0)
            )
        point = schedule.results[0]
        yield point, np.array(wrong[: point.frames // BATCH])


def coverage(law, frames, precision, repeats):
    """Of the sweep's interval, of Student's on the batches, and of the binomial on the bits."""
    truth, hits = LAWS[law][1], []
    for point, errors in simulated_sweeps(law, frames, precision, repeats):
        half = -special.stdtrit(len(errors) - 1, 0.025) * errors.std(ddof=1) / len(errors) ** 0.5
        count, bits = point.bit_errors, point.bits
        tails = special.bdtr(count, bits, truth), special.bdtrc(count - 1, bits, truth)
        student = abs(point.ber - truth) <= half / (BATCH * BITS)
        hits.append([point.ber_low <= truth <= point.ber_high, student, min(tails) >= 0.025])
    return np.mean(hits, axis=0)


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize(("frames", "precision", "repeats"), [(500, 0, 300), (3000, 0.3, 100)])
def test_intervals_cover_the_true_rate(law, frames, precision, repeats):
    least = stats.binom.ppf(0.001, repeats, 0.95) / repeats
    assert coverage(law, frames, precision, repeats)[0] >= least


def test_these_laws_defeat_the_usual_intervals():
    assert coverage("BER 1e-4, 1 frame in 1000 lost", 500, 0, 200)[1:].max() < 0.6


def test_with_many_errors_the_interval_is_little_wider_than_the_rates_scatter():
    points = [point for point, _ in simulated_sweeps("Rayleigh by frame, 10 dB", 5000, 0, 200)]
    half_width = np.mean([point.ber_high - point.ber_low for point in points]) / 2
    assert 0.9 < half_width / (1.96 * np.std([point.ber for point in points])) < 1.3


def test_no_events_and_nothing_but_events_give_the_exact_binomial_bounds():
    exact = stats.binomtest(0, 1000).proportion_ci().high
    assert clustered_rate([0] * 20, [50] * 20, 1) == pytest.approx((0, 0, exact), rel=0.01)
    assert 1 - clustered_rate([50] * 20, [50] * 20, 1).low == pytest.approx(exact, rel=0.01)


def test_one_batch_bounds_nothing():
    assert clustered_rate([3], [50], 1) == (0.06, 0, 1)


def test_any_counts_give_an_ordered_interval():
    rng = np.random.default_rng(0)
    for _ in range(500):
        trials = rng.choice([1, 50, 10**9], rng.integers(2, 5))
        events = (trials * rng.choice([0, 1e-9, 0.5, 1], len(trials))).astype(int)
        rate, low, high = clustered_rate(events, trials, trials.min(), rng.choice([0.5, 1]))
        assert 0 <= low <= rate <= high <= 1
        assert low < high


if __name__ == "__main__":
    print("Coverage in 2000 sweeps: this interval, Student's by batch, binomial by bit")
    for name in LAWS:
        settings = [(100, 0), (500, 0), (10_000, 0), (10_000, 0.3)]
        print(f"{name:<32}", *(coverage(name, *setting, 2000).round(3) for setting in settings))
