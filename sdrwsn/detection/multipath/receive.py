"""`plain.receive` for several taps: the estimator's input is each source's recent symbols, stacked.

The noise filter is part of the channel that the estimator sees, so its noise is white as before.
"""

import numpy as np
from numpy.linalg import norm

from sdrwsn._types import Array
from sdrwsn.detection.estimators import EstimatorMaker, Guess
from sdrwsn.detection.multipath.equaliser import Decide
from sdrwsn.detection.multipath.model import Model, NoiseFilter, as_matrix, as_taps
from sdrwsn.detection.multipath.stretches import Stretches
from sdrwsn.detection.plain import SURE_LLR, Carriers, Outcome, Steps, learn
from sdrwsn.detection.spec import ReceiverSpec
from sdrwsn.detection.training import Training, strengths
from sdrwsn.estimation.base import Estimator
from sdrwsn.estimation.fit import fit, stacked
from sdrwsn.phy.constellation import Constellation
from sdrwsn.sync.correlator import power
from sdrwsn.sync.phase_loops import PhaseLoops

# The equaliser follows the estimate this often. Twice as seldom makes a fifth more errors at a
# Doppler of 1e-4.
_SHORTEST_STRETCH = 32
# While a set-membership estimate hardly changes, stretches double, which halves a frame's cost.
_LONGEST_STRETCH, _QUIET_SHARE = 128, 0.05
# But phase noise may add only this variance in one, in radians squared: an error of -25 dB.
_MOST_WANDER = 0.003
# Decisions are wrong more often than their own ratios say, since they have been fed back.
_DOUBT_MARGIN, _LEAST_DOUBT = 2.0, 1e-3


def receive(
    frame: Array,
    training: Training,
    spec: ReceiverSpec,
    make_estimator: EstimatorMaker,
    decide: Decide,
    constellation: Constellation,
) -> Outcome:
    """Detect the data of a whole `frame`, of shape (symbols and any tail, branches)."""
    live, levels, radio_of_branch, sources, offsets, variances, known, lags = training
    branches, count, num_known = frame[:, live] / levels, len(sources), len(spec.known)
    model, training_errors = Model.of(known, count), np.zeros(spec.layout.training)
    snrs = strengths(known.channel, known.noise, radio_of_branch, count)
    word = spec.known[:, sources]
    earlier, doubt = np.zeros((spec.layout.data_symbols, count)), 1.0

    for done in range(spec.passes):
        loops = PhaseLoops.after_training(
            offsets, variances, snrs, num_known, num_known, spec.wander
        )
        carriers = Carriers(loops, radio_of_branch, snrs[count:])
        stretches = Stretches(
            branches, word, len(earlier), lags.start, carriers, decide, earlier, doubt
        )

        taps = model.noise.after(model.taps)
        sent = stacked(stretches.means[:num_known], range(len(taps)))
        covariance = np.linalg.inv(sent.T @ sent.conj() + np.eye(sent.shape[1]))
        num_residuals = spec.num_residuals(done, known.sent.shape[1]) + lags.start
        guess = Guess(as_matrix(taps), covariance, num_residuals, live, sources)
        learns = spec.from_zero and done == 0 and make_estimator.adapts
        estimator = make_estimator(guess, from_zero=learns)
        if learns:
            white = model.noise.apply(stretches.steady[: num_known + lags.start])
            length = min(len(white), spec.layout.training)
            training_errors[-length:] = learn(estimator, sent[-length:], white[-length:])

        steps = track(stretches, model.noise, carriers, estimator, constellation)
        if done + 1 < spec.passes:
            earlier = stretches.means[num_known:]
            doubt = float(np.clip(_DOUBT_MARGIN * (1 - power(earlier).mean()), _LEAST_DOUBT, 1))
            model = _refit(model, stretches, steps, lags)

    of_sources, of_branches = carriers.ahead(np.array([-1]))
    final = model.noise.undo(as_taps(estimator.channel, count))
    final = (levels * of_branches).T * final * of_sources
    return Outcome(steps, final, lags.start, loops.rate[:count] / (2 * np.pi), training_errors)


def track(
    stretches: Stretches,
    noise: NoiseFilter,
    carriers: Carriers,
    estimator: Estimator,
    constellation: Constellation,
) -> Steps:
    """For each stretch: equalise, detect and decide, update, and steer the carriers."""
    decided, count = stretches.means.copy(), stretches.means.shape[1]
    sure, taps, parts = np.ones(len(decided), bool), as_taps(estimator.channel, count), []
    longest = int(
        np.clip(
            _MOST_WANDER / (carriers.loops.wander.max() + 1e-30),
            _SHORTEST_STRETCH,
            _LONGEST_STRETCH,
        )
    )
    length = _SHORTEST_STRETCH
    while stretches.left:
        first = stretches.at
        symbols, llr, variance, turns, white = stretches.take(length, taps, noise)
        now = np.arange(first, stretches.at)
        decided[now], sure[now] = constellation.decide(llr) * turns, abs(llr).min((1, 2)) > SURE_LLR

        recent = now[:, None] - np.arange(len(taps))
        sent = decided[recent].reshape(len(now), -1)
        error, bound = white - sent @ estimator.channel.T, estimator.bound
        trusted, updated = np.ones(len(now), bool), np.zeros(len(now), bool)
        if bound is not None:
            beyond = norm(error, axis=1) > bound
            if not estimator.needs_every_symbol:
                trusted = sure[recent].all(axis=1) | ~beyond
            quiet = bound < np.inf and beyond.mean() <= _QUIET_SHARE
            length = min(2 * length, longest) if quiet else _SHORTEST_STRETCH
        if trusted.any():
            updated[trusted] = estimator.update(sent[trusted], white[trusted])
        # An estimator may also move between updates, by a slope that it has learnt.
        if not np.array_equal(latest := as_taps(estimator.channel, count), taps):
            taps = latest

        bounds = np.full(len(now), bound or 0.0)
        parts.append(Steps(symbols, llr, variance, sent, white, error, bounds, updated, turns))
        carriers.steer(parts[-1], estimator.channel, noise.innovation, constellation)
    return Steps(*map(np.concatenate, zip(*parts, strict=True)))


def _refit(trained: Model, stretches: Stretches, steps: Steps, lags: range) -> Model:
    """From the whole frame, unless the estimator did better than still taps can."""
    whole = fit(stacked(stretches.means, lags), stretches.steady[: len(stretches.means)])
    still_errors = trained.noise.apply(whole.residual)[-len(steps.error) :]
    moved = norm(steps.error) < norm(still_errors)
    return trained if moved else Model.of(whole, stretches.means.shape[1])
