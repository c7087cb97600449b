"""`plain.receive`, compiled, for many frames at a time."""

import math
from typing import NamedTuple

import numpy as np

from sdrwsn._jit import inlined, kernel, part
from sdrwsn._types import Array
from sdrwsn.detection.estimators import LEAST_PRIOR
from sdrwsn.detection.kernels.algebra import energies, inverse, product
from sdrwsn.detection.kernels.carriers import remember
from sdrwsn.detection.kernels.constellation import Points
from sdrwsn.detection.kernels.echoes import is_dispersive
from sdrwsn.detection.kernels.fitting import least_squares, strengths
from sdrwsn.detection.kernels.phase_loops import PHASE, RATE, start_loops
from sdrwsn.detection.kernels.tracking import Air, Tracker, learn, track, whitened
from sdrwsn.detection.kernels.training import Search, Training, refit, train
from sdrwsn.detection.spec import Detection
from sdrwsn.estimation.kernels import GAMMA, H_ENERGY, NOISE_WEIGHT


class Plan(NamedTuple):
    search: Search
    preamble: int
    bounds: Array
    """The first bound, for each pass, number of live branches and number of sources heard."""
    blank: Tracker
    """The estimator before any symbol, for one branch and source, and a channel of unit power."""
    from_zero: bool
    shrinks: bool
    detector: int
    points: Points
    wander: float


@kernel
def detect_frames(plan: Plan, frames: Array, outs: Detection, first: int) -> int:
    """From `first` on, and up to a frame with several taps, whose index it returns.

    `frames` has shape (frames, known and data symbols, branches).
    """
    for index in range(first, len(frames)):
        training = train(plan.search, frames[index])
        if plan.search.reach and len(training.live) and is_dispersive(plan.search, training):
            return index
        if len(training.sources):
            out = _of_frame(outs, index)
            _receive(plan, training, frames[index], out)
            for source in training.sources:
                out.heard[source] = True
                remember(plan.search.past_offsets[source], out.cfo[source])
    return len(frames)


@inlined
def _receive(plan: Plan, training: Training, frame: Array, out: Detection) -> None:
    live, levels, radios, sources, offsets, variances, known = training
    num_known, num_radios = known.sent.shape[1], len(offsets) - len(sources)
    data, length = _at_unit_power(frame[num_known:], live, levels), len(frame) - num_known

    sent, received = (
        known.sent[:, plan.preamble :].copy(),
        known.received[:, plan.preamble :].copy(),
    )
    channel, covariance = least_squares(sent, received)
    noise, snrs = known.noise, strengths(channel, known.noise, radios, num_radios)

    for done in range(len(plan.bounds)):
        last, learns = done + 1 == len(plan.bounds), plan.from_zero and done == 0
        bound = plan.bounds[done, len(live), len(sources)]
        tracker = _start_tracker(plan, product(noise.whitener, channel), covariance, bound, learns)
        if learns:
            learn(tracker, sent, product(noise.whitener, received), out.training_error_norm)

        loops = start_loops(offsets, variances, snrs, num_known, sent.shape[1], plan.wander)
        branches = data if num_radios > 1 else whitened(data, noise.whitener)
        air = Air(noise, loops, radios, sources)
        kept = np.empty((len(sources) + 2 * len(live), 0 if last else length), np.complex128)
        track(tracker, plan.detector, plan.points, air, branches, (0, length), out, kept)
        if not last:
            channel, noise = refit(known, channel, kept)

    _write_estimates(tracker.h, air, live, levels, out)


@inlined
def _of_frame(outs: Detection, n: int) -> Detection:
    a, b, c, d, e, f, g, h, i, j = outs
    return Detection(a[n], b[n], c[n], d[n], e[n], f[n], g[n], h[n], i[n], j[n])


@part
def _at_unit_power(branches: Array, live: Array, levels: Array) -> Array:
    planes = np.empty((2, len(live), len(branches)), np.float32)
    for row in range(len(live)):
        scale = np.float32(1 / levels[row])
        for n in range(len(branches)):
            value = branches[n, live[row]]
            planes[0, row, n], planes[1, row, n] = value.real * scale, value.imag * scale
    return planes


@part
def _start_tracker(
    plan: Plan, guess: Array, covariance: Array, bound: float, from_zero: bool
) -> Tracker:
    if plan.shrinks:
        guess = _shrunk(guess, covariance)
    h, p = guess.astype(np.complex64), covariance.astype(np.complex64)
    state, energy = plan.blank.state.copy(), energies(guess).sum()
    state[GAMMA], state[H_ENERGY] = bound, energy
    state[NOISE_WEIGHT] /= max(energy / len(guess), LEAST_PRIOR)
    if from_zero:
        h[:], p[:], state[H_ENERGY] = 0, 0, 0
        for source in range(len(p)):
            p[source, source] = plan.blank.p[0, 0]
    return Tracker(plan.blank.rule, h, p, state)


@part
def _shrunk(channel: Array, covariance: Array) -> Array:
    gram = inverse(covariance)
    loaded = gram.copy()
    for source in range(len(gram)):
        power = 0.0
        for row in range(len(channel)):
            power += abs(channel[row, source]) ** 2 / len(channel)
        loaded[source, source] += 1 / max(power - covariance[source, source].real, LEAST_PRIOR)
    return product(product(channel, gram), inverse(loaded))


@part
def _write_estimates(h: Array, air: Air, live: Array, levels: Array, out: Detection) -> None:
    """The carriers' offsets, and the channel at the last symbol, which the loops are one past."""
    loops, sources = air.loops, air.sources
    for column in range(len(sources)):
        out.cfo[sources[column]] = loops[column, RATE] / (2 * math.pi)
        for row in range(len(live)):
            radio, value = len(sources) + air.radio_of_branch[row], 0j
            for other in range(row + 1):
                value += air.noise.cholesky[row, other] * h[other, column]
            phase = loops[column, PHASE] - loops[column, RATE]
            phase += loops[radio, PHASE] - loops[radio, RATE]
            turn = complex(math.cos(phase), math.sin(phase))
            out.channel[live[row], sources[column]] = value * levels[row] * turn
