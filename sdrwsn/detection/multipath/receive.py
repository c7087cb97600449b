"""`plain.receive` for several taps: the estimator's input is each source's recent symbols, stacked.

The noise filter is part of the channel that the estimator sees, so its noise is white as before.
"""

import numpy as np
from numpy.linalg import norm

from sdrwsn._types import Array
from sdrwsn.detection.estimators import EstimatorMaker, Guess
from sdrwsn.detection.multipath.model import Model, NoiseFilter, as_matrix, as_taps
from sdrwsn.detection.multipath.stretches import MakeStretches, Pass, Stretches
from sdrwsn.detection.plain import Carriers, Outcome, Steps, learn
from sdrwsn.detection.spec import ReceiverSpec
from sdrwsn.detection.training import Training, strengths
from sdrwsn.estimation.base import Estimator
from sdrwsn.estimation.fit import fit, stacked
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
    make_stretches: MakeStretches,
) -> Outcome:
    """Detect the data of a whole `frame`, of shape (symbols and any tail, branches)."""
    live, levels, radio_of_branch, sources, offsets, variances, known, lags = training
    branches, count, num_known = (
        frame.take(live, axis=1) * (1 / levels),
        len(sources),
        len(spec.known),
    )
    model, training_errors = Model.of(known, count), np.zeros(spec.layout.training)
    snrs = strengths(known.channel, known.noise, radio_of_branch, count)
    word = spec.known[:, sources]
    earlier, doubt = np.zeros((spec.layout.data_symbols, count)), 1.0

    for done in range(spec.passes):
        loops = PhaseLoops.after_training(
            offsets, variances, snrs, num_known, num_known, spec.wander
        )
        carriers = Carriers(loops, radio_of_branch, snrs[count:])
        taps = model.noise.after(model.taps)
        whitened_lags = range(lags.start, lags.start + len(taps))
        stretches = make_stretches(Pass(branches, word, earlier, doubt, whitened_lags, carriers))

        sent = stacked(stretches.means[:num_known], range(len(taps)))
        covariance = np.linalg.inv(sent.T @ sent.conj() + np.eye(sent.shape[1]))
        num_residuals = spec.num_residuals(done, known.sent.shape[1]) + lags.start
        guess = Guess(as_matrix(taps), covariance, num_residuals, live, sources)
        learns = spec.from_zero and done == 0 and make_estimator.adapts
        estimator = make_estimator(guess, from_zero=learns)
        if learns:
            white = model.noise.apply(stretches.progress.steady[: num_known + lags.start])
            length = min(len(white), spec.layout.training)
            training_errors[-length:] = learn(estimator, sent[-length:], white[-length:])

        steps = track(stretches, model.noise, estimator, loops.wander.max())
        if done + 1 < spec.passes:
            earlier = stretches.means[num_known:]
            variance = power(steps.sent[:, :count]).mean() - power(earlier).mean()
            doubt = float(np.clip(_DOUBT_MARGIN * variance, _LEAST_DOUBT, 1))
            model = _refit(model, stretches, steps, lags)

    of_sources, of_branches = carriers.ahead(np.array([-1]))
    final = model.noise.undo(as_taps(estimator.channel, count))
    final = (levels * of_branches).T * final * of_sources
    return Outcome(steps, final, lags.start, loops.rate[:count] / (2 * np.pi), training_errors)


def track(stretches: Stretches, noise: NoiseFilter, estimator: Estimator, wander: float) -> Steps:
    """For each stretch: equalise, detect and decide, steer the carriers, and update."""
    steps, progress, count = stretches.steps, stretches.progress, stretches.means.shape[1]
    longest = int(min(max(_MOST_WANDER / (wander + 1e-30), _SHORTEST_STRETCH), _LONGEST_STRETCH))
    taps, length = as_taps(estimator.channel, count), _SHORTEST_STRETCH
    while stretches.left:
        now = stretches.take(length, taps, noise)
        offered: slice | Array = now
        if (bound := estimator.bound) is not None:
            steps.bound[now], beyond = bound, progress.error_norms[now] > bound
            num_beyond = np.count_nonzero(beyond)
            quiet = bound < np.inf and num_beyond <= _QUIET_SHARE * len(beyond)
            length = min(2 * length, longest) if quiet else _SHORTEST_STRETCH
            if num_beyond and not estimator.needs_every_symbol:
                offered = now.start + np.flatnonzero(progress.trusted[now] | ~beyond)
        if len(sent := steps.sent[offered]):
            steps.updated[offered] = estimator.update(sent, steps.received[offered])
        # An estimator may also move between updates, by a slope that it has learnt.
        if (latest := as_taps(estimator.channel, count)).tobytes() != taps.tobytes():
            taps = latest
    return steps


def _refit(trained: Model, stretches: Stretches, steps: Steps, lags: range) -> Model:
    """From the whole frame, unless the estimator did better than still taps can."""
    whole = fit(stacked(stretches.means, lags), stretches.progress.steady[: len(stretches.means)])
    still_errors = trained.noise.apply(whole.residual)[-len(steps.error) :]
    moved = norm(steps.error) < norm(still_errors)
    return trained if moved else Model.of(whole, stretches.means.shape[1])
