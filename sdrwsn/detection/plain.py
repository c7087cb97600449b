"""The receiver, as a paper would state it. Start here; `fast` does the same, compiled.

Each symbol time gives r = H s + noise. The sources send s, and r has an entry for each branch: one
hop's copy at one antenna. Relays forward their own noise, so the noise is coloured.
Where H has several taps, `multipath.receive` takes this one's place.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.linalg import norm

from sdrwsn._types import Array
from sdrwsn.detection.detectors import SymbolDetector
from sdrwsn.detection.estimators import EstimatorMaker, Guess
from sdrwsn.detection.smoothing import detect_again, smooth_frame
from sdrwsn.detection.spec import ReceiverSpec
from sdrwsn.detection.training import Training, refit, strengths
from sdrwsn.estimation.base import Estimator
from sdrwsn.estimation.fit import Noise, least_squares
from sdrwsn.phy.constellation import Constellation
from sdrwsn.sync.phase_loops import LOOP_SYMBOLS, PhaseLoops, source_phase_errors

# A wrong decision gives a large error, which a set-membership update would fit in one step, ruining
# the estimate. So it takes only symbols whose every bit has this ratio: 98% sure.
SURE_LLR = 4.0


class Steps(NamedTuple):
    """What happened at one symbol; or, stacked along a first axis, at several."""

    symbols: Array
    llr: Array
    variance: Array
    sent: Array
    received: Array
    error: Array
    bound: Array
    updated: Array
    turn: Array
    """The sources' carriers, which `sent` includes."""


DetectStretch = Callable[[Array, Array, Estimator, SymbolDetector, Constellation], Steps]
"""`detect_in_turn`, or a quicker way to its answer."""


class Outcome(NamedTuple):
    steps: Steps
    taps: Array
    """The estimate at the last symbol, of shape (lags, branches, sources)."""
    first_lag: int
    cfo: Array
    training_errors: Array


def receive(
    data: Array,
    training: Training,
    spec: ReceiverSpec,
    make_estimator: EstimatorMaker,
    detector: SymbolDetector,
    constellation: Constellation,
    detect: DetectStretch | None = None,
) -> Outcome:
    """Detect a frame's `data`, of shape (symbols, branches), given what its `training` told."""
    live, levels, radio_of_branch, sources, offsets, variances, known, _ = training
    data = data[:, live] / levels

    # The preamble helped to find carriers and noise. The channel comes from the training alone.
    sent, received = known.sent[spec.layout.preamble :], known.received[spec.layout.preamble :]
    channel, covariance = least_squares(sent, received)
    noise, training_errors = known.noise, np.zeros(len(sent))
    snrs = strengths(channel, noise, radio_of_branch, len(sources))

    for done in range(spec.passes):
        num_residuals = spec.num_residuals(done, len(sources))
        guess = Guess(noise.whitener @ channel, covariance, num_residuals, live, sources)
        learns = spec.from_zero and done == 0 and make_estimator.adapts
        estimator = make_estimator(guess, from_zero=learns)
        if learns:
            training_errors = learn(estimator, sent, received @ noise.whitener.T)
        else:
            estimator.acquire(known.sent, known.received @ noise.whitener.T)

        loops = PhaseLoops.after_training(
            offsets, variances, snrs, len(known.sent), len(sent), spec.wander
        )
        carriers = Carriers(loops, radio_of_branch, snrs[len(sources) :])
        steps = track(data, noise, carriers, estimator, detector, constellation, detect)
        if done + 1 < spec.passes:
            if smoothed := smooth_frame(estimator, known, steps.sent, steps.received):
                again = detect_again(smoothed, steps.received, steps.turn, detector, constellation)
                steps = steps._replace(**again)
                break
            channel, noise = refit(known, channel, steps.sent, steps.received, steps.error)

    of_sources, of_branches = carriers.ahead(np.array([-1]))
    final = (levels * of_branches).T * (noise.cholesky @ estimator.channel) * of_sources
    return Outcome(steps, final[None], 0, loops.rate[: len(sources)] / (2 * np.pi), training_errors)


def learn(estimator: Estimator, sent: Array, received: Array) -> Array:
    """Offer known symbols one by one. Returns the norm of each one's error."""
    errors = np.zeros(len(sent))
    for n, (s, r) in enumerate(zip(sent, received, strict=True)):
        errors[n] = norm(r - estimator.channel @ s)
        estimator.update(s[None], r[None])
    return errors


def detect_in_turn(
    received: Array,
    turns: Array,
    estimator: Estimator,
    detector: SymbolDetector,
    constellation: Constellation,
) -> Steps:
    """For each symbol: detect, decide and update. `turns` are the sources' carriers."""
    rows = []
    for r, turn in zip(received, turns, strict=True):
        channel, whitener = estimator.channel * turn, estimator.whitener
        h, white = (channel, r) if whitener is None else (whitener @ channel, whitener @ r)
        (symbols,), (llr,), variance = detector.detect(h, white[None], constellation)
        s = constellation.decide(llr)
        error, bound, trusted = r - channel @ s, estimator.bound, True
        if bound is None or norm(error) > bound:
            if whitener is None:
                s, error = refine_decisions(s, error, channel, constellation)
            else:
                s = refine_decisions(s, whitener @ error, h, constellation)[0]
                error = r - channel @ s
            if bound is not None and not estimator.needs_every_symbol:
                trusted = bool(norm(error) <= bound or abs(llr).min() > SURE_LLR)
        updated = trusted and np.all(estimator.update(s[None] * turn, r[None]))
        rows.append((symbols, llr, variance, s * turn, r, error, bound or 0.0, updated, turn))
    return Steps(*map(np.array, zip(*rows, strict=True)))


def track(
    data: Array,
    noise: Noise,
    carriers: "Carriers",
    estimator: Estimator,
    detector: SymbolDetector,
    constellation: Constellation,
    detect: DetectStretch | None = None,
) -> Steps:
    """For each stretch of symbols: undo the radios' carriers, whiten, detect, and steer."""
    detect, stretches = detect or detect_in_turn, []
    for first in range(0, len(data), LOOP_SYMBOLS):
        branches = data[first : first + LOOP_SYMBOLS]
        of_sources, of_branches = carriers.ahead(np.arange(len(branches)))
        white = branches / of_branches @ noise.whitener.T
        stretches.append(detect(white, of_sources, estimator, detector, constellation))
        carriers.steer(stretches[-1], estimator.channel, noise, constellation)
    return Steps(*map(np.concatenate, zip(*stretches, strict=True)))


def refine_decisions(
    decided: Array, error: Array, channel: Array, constellation: Constellation
) -> tuple[Array, Array]:
    """Move decisions to neighbouring points, one at a time, while that shrinks the error.

    Only the estimator sees them: the output stays the detector's.
    """
    gains = norm(channel, axis=0)[:, None] ** 2
    for _ in range(2 * len(decided)):
        moves = constellation.points - decided[:, None]
        distances, along = abs(moves), (error @ channel.conj())[:, None]
        savings = 2 * (moves.conj() * along).real - distances**2 * gains
        savings[distances > 1.01 * constellation.min_distance] = 0
        source, point = divmod(savings.argmax(), savings.shape[1])
        if not savings[source, point] > 0:
            break
        decided[source] = constellation.points[point]
        error = error - channel[:, source] * moves[source, point]
    return decided, error


class Carriers(NamedTuple):
    """A phase loop for each source, and then one for each radio."""

    loops: PhaseLoops
    radio_of_branch: Array
    radio_snrs: Array

    def ahead(self, symbols: Array) -> tuple[Array, Array]:
        """The sources' carriers and the branches', with a row for each of so many `symbols` on."""
        rotors, num_radios = self.loops.rotors(symbols), len(self.radio_snrs)
        return rotors[:, :-num_radios], rotors[:, self.radio_of_branch - num_radios]

    def steer(
        self, steps: Steps, channel: Array, noise: Noise, constellation: Constellation
    ) -> None:
        """A radio's phase error is the part of the error along a turn of that radio's branches."""
        length, snrs = len(steps.sent), self.radio_snrs + 1e-30
        correlation = noise.whitener.conj().T @ steps.error.T @ steps.sent.conj() / length
        of_branches = np.vecdot(noise.cholesky @ channel, correlation).imag
        of_sources = source_phase_errors(steps.symbols, steps.variance, constellation)
        of_radios = np.bincount(self.radio_of_branch, of_branches) / snrs
        phase_errors = np.concatenate([of_sources, of_radios])
        information = 2 * length * np.concatenate([1 / steps.variance[-1], snrs])
        self.loops.steer(phase_errors, information, length, peers=len(snrs))
