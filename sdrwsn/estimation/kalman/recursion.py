"""The filter, as a paper would state it.

    r = H s + noise,    H' = H + S,    S' = (1 - DAMPING omega) S + a random step.

Each row of X = [H S] has the error covariance P, in units of the noise. So all rows share one gain,
and the gain does not depend on the noise's colour. Only a symbol whose error is beyond the bound
corrects X. Every error is noted, though, and a review now and then sets the noise, the Doppler
shift omega and the bound from them.
"""

import math

import numpy as np
from numpy.linalg import norm

from sdrwsn._types import Array
from sdrwsn.estimation.kalman.state import (
    AGE,
    BOUND,
    FIXED_BOUND,
    LEAST_SIGMAS,
    MAX_RATE,
    MOST_SIGMAS,
    NUM_RESIDUALS,
    NUM_REVIEWS,
    OMEGA,
    SLOPE_POWER,
    SURPLUS,
    UNTIL_REVIEW,
    WEIGHT,
    State,
    Trail,
)

# "Tuned" means for the BER of three hops in Clarke fading, at Dopplers from 0 to 1e-3 and SNRs of 4
# to 10 dB, and checked on one and two hops.

# Tuned: at 1e-3 and 6 dB, reviewing half as often makes a third more errors.
REVIEW_SYMBOLS = 16
# The slope's random step has the variance DRIVE power omega^3; for this model, 2 DAMPING would be
# exact. Both are tuned. More drive or less damping lets noise in the slopes pass for Doppler, which
# raises the drive again. The price is that omega reads low at a low SNR.
DRIVE, DAMPING = 1.0, 0.6
# The powers are means over so many reviews. Tuned: half as many is worse, and more is no better.
POWER_REVIEWS = 8
# A slope is no model of a channel that turns further than this in a symbol.
MOST_OMEGA = 0.05

# Forwarded noise moves with the links, so it is remembered while they turn this far. Tuned.
NOISE_RADIANS = 0.4
# On a still channel, a longer memory than this would gain under 0.02 dB on nine outputs.
MOST_RESIDUALS = 1000
# For noise-free input: the noise is taken to be at most 100 dB below what is received.
LOADING = 1e-10
# Less than this is silence. With values of at most LARGEST, no product leaves double precision.
LEAST_ENERGY, LARGEST = 1e-80, 1e40
# s^H P s stays below this, which weighs as nothing, and leaves an update ten good digits.
MOST_UNCERTAINTY = 1e6
# Some fifty rounding errors, added to P's diagonal at each review, keep it positive definite.
LIFT = 1e-14

# With s^H P s = g, the bound lies ln(BUSY_UNCERTAINTY / g) deviations above the noise's median.
# Tuned: noise then passes it at 1% of symbols after a still frame's training, and at 30% at 1e-3.
BUSY_UNCERTAINTY = 0.15
# So many surplus updates double the bound's square: few enough to hold the rate within a frame.
SURPLUS_TO_DOUBLE = 25.0

# Noise alone passes the test for a misfit at one review in 160. Tuned: a lower threshold costs
# still channels updates. With no test, a filter that starts from a fit alone, as it does for
# several taps, finds the Doppler too late: at 3e-4 it makes 400 times the errors.
MISFIT_SIGMAS = 2.5
# The test remembers about 128 symbols, so it sees as finely as a usual training does.
MISFIT_MEMORY = 1 - REVIEW_SYMBOLS / 128
# A misfit is taken to have built up over the estimate's age, within these limits. A first guess is
# already half a training old. The upper limit is tuned at a Doppler of 1e-4.
LEAST_AGE, MOST_AGE = 50.0, 300.0


def run(state: State, sent: Array, received: Array, trail: Trail) -> None:
    """Offer each row of `sent` and `received`."""
    x, p, v, size = state.x, state.p, state.scalars, len(state.powers)
    for n, (s, r) in enumerate(zip(sent, received, strict=True)):
        energy, error = norm(s) ** 2, r - x[:, :size] @ s
        _limit(p, energy)
        trail.error_norms[n] = norm(error)
        if len(trail.omegas):
            trail.channels[n], trail.covariances[n] = x[:, :size], p[:, :size]
            trail.omegas[n] = v[OMEGA]
        if energy > LEAST_ENERGY:
            gain = s.conj() @ p[:size]
            weight = 1 / (1 + max((gain[:size] @ s).real, 0))
            trail.updated[n] = norm(error) > v[BOUND]
            if trail.updated[n]:
                x += weight * np.outer(error, gain)
                p -= weight * np.outer(gain.conj(), gain)
            _note(state, s, r, error, weight, trail.updated[n])
        _predict(state)
        if v[UNTIL_REVIEW] == 0:
            _review(state)


def smooth(trail: Trail, sent: Array, received: Array) -> None:
    """Correct each of a run's `channels` by the later updates (Bryson and Frazier's smoother).

    The smoothed state is X + A P, and the adjoint A runs backwards from zero.
    """
    size = sent.shape[1]
    adjoint = np.zeros((received.shape[1], 2 * size), complex)
    for n in reversed(range(len(sent))):
        s, channel, covariance = sent[n], trail.channels[n], trail.covariances[n]
        slope_kept = 1 - DAMPING * trail.omegas[n]
        adjoint[:, size:] = adjoint[:, :size] + slope_kept * adjoint[:, size:]
        if trail.updated[n]:
            along = covariance @ s
            weight = 1 / (1 + max(np.vdot(s, along[:size]).real, 0))
            unexplained = received[n] - channel @ s - adjoint @ along
            adjoint[:, :size] += weight * np.outer(unexplained, s.conj())
        channel += adjoint @ covariance


def _limit(p: Array, energy: float) -> None:
    """P grows without end for an input that is never excited."""
    excess = p.diagonal()[: len(p) // 2].real * energy / MOST_UNCERTAINTY
    scales = np.tile(np.maximum(excess, 1) ** -0.5, 2)
    p *= np.outer(scales, scales)


def _predict(state: State) -> None:
    x, p, omega, size = state.x, state.p, state.scalars[OMEGA], len(state.powers)
    transition = np.kron([[1, 0], [1, 1 - DAMPING * omega]], np.eye(size))
    drive = np.r_[np.zeros(size), DRIVE * omega**3 * state.powers]
    x[:] = x @ transition
    p[:] = transition.T @ p @ transition + np.diag(drive)


def _note(state: State, s: Array, r: Array, error: Array, weight: float, updated: bool) -> None:
    """An error's covariance is the noise's over `weight`, so early and wild ones count little."""
    v, weighted = state.scalars, weight * error
    white, inputs = state.whitener @ weighted, abs(s) ** 2
    loading = LOADING * (weight * norm(r) ** 2 + norm(weighted) ** 2) / len(r)
    state.scatter[:] += np.outer(weighted, weighted.conj()) + loading * np.eye(len(r))
    state.correlation[:] += np.outer(white, s.conj())
    state.spread[:] += np.mean(abs(white) ** 2) * inputs
    state.excitation[:] += weight * inputs
    v[WEIGHT] += weight
    v[UNTIL_REVIEW] -= 1
    if v[BOUND] > 0:
        v[SURPLUS] = max(v[SURPLUS] + (1 if updated else 0) - v[MAX_RATE], 0)


def _review(state: State) -> None:
    p, v = state.p, state.scalars
    misfit = knows_noise(state) and _widen_for_misfit(state)
    memory = MISFIT_MEMORY if knows_noise(state) and not misfit else 0.0
    state.correlation[:] *= memory
    state.excitation[:] *= memory
    state.spread[:] *= memory**2
    v[AGE] = LEAST_AGE if misfit else min(v[AGE] + REVIEW_SYMBOLS, MOST_AGE)
    if not misfit:  # A jump of the channel is not noise.
        v[NUM_RESIDUALS] = min(v[NUM_RESIDUALS] + v[WEIGHT], noise_memory(v[OMEGA], len(state.x)))
        state.noise[:] += (state.scatter - v[WEIGHT] * state.noise) / v[NUM_RESIDUALS]
    set_whitener(state)
    _follow_doppler(state)
    set_bound(state, REVIEW_SYMBOLS / v[WEIGHT] - 1)
    p[:] = (p + p.conj().T) / 2 + LIFT * np.diag(p.diagonal().real)
    state.scatter[:], v[WEIGHT], v[UNTIL_REVIEW] = 0, 0, REVIEW_SYMBOLS


def _widen_for_misfit(state: State) -> bool:
    """Whether the errors follow the inputs more than noise and P explain. P then gets the rest.

    This is how a filter that takes the channel for still finds out that it is not.
    """
    p, v, size = state.p, state.scalars, len(state.powers)
    seen = np.mean(abs(state.correlation) ** 2, axis=0)
    expected = state.spread + p.diagonal()[:size].real * state.excitation**2
    ratio = np.mean(seen / (expected + LEAST_ENERGY))
    if ratio <= gamma_quantile(MISFIT_SIGMAS, state.correlation.size):
        return False
    misfits = np.maximum(seen - expected, 0) / (state.excitation**2 + LEAST_ENERGY)
    p += np.diag(np.r_[misfits, misfits / v[AGE] ** 2])
    v[SLOPE_POWER] += misfits.sum() / v[AGE] ** 2
    return True


def _follow_doppler(state: State) -> None:
    """For any spectrum, the mean square Doppler shift is the slopes' power over the channel's."""
    v, size = state.scalars, len(state.powers)
    powers = np.mean(abs(state.whitener @ state.x) ** 2, axis=0)
    v[NUM_REVIEWS] = min(v[NUM_REVIEWS] + 1, POWER_REVIEWS)
    state.powers[:] += (powers[:size] - state.powers) / v[NUM_REVIEWS]
    v[SLOPE_POWER] += (powers[size:].sum() - v[SLOPE_POWER]) / v[NUM_REVIEWS]
    set_omega(state)


def set_omega(state: State) -> None:
    v, power = state.scalars, state.powers.sum() + LEAST_ENERGY
    v[SLOPE_POWER] = min(v[SLOPE_POWER], MOST_OMEGA**2 * power)
    v[OMEGA] = math.sqrt(v[SLOPE_POWER] / power)


def set_whitener(state: State) -> None:
    """Until there are residuals enough to show the noise's colour, it is taken to be white."""
    noise, identity = state.noise, np.eye(len(state.noise))
    if not knows_noise(state):
        noise = noise.diagonal().real.mean() * identity
    state.whitener[:] = np.linalg.inv(np.linalg.cholesky(noise + LEAST_ENERGY * identity))


def set_bound(state: State, uncertainty: float) -> None:
    """The more of the error is the estimate's own (`uncertainty` is s^H P s), the lower it is."""
    v, power = state.scalars, state.noise.diagonal().real.sum() + LEAST_ENERGY
    if not math.isnan(v[FIXED_BOUND]):
        v[BOUND] = v[FIXED_BOUND]
    elif knows_noise(state):
        sigmas = math.log(BUSY_UNCERTAINTY / max(uncertainty, LEAST_ENERGY))
        sigmas = min(max(sigmas, v[LEAST_SIGMAS]), v[MOST_SIGMAS])
        # Coloured noise behaves like white noise on fewer outputs.
        num_outputs = 1 / max(norm(state.noise / power) ** 2, 1 / len(state.noise))
        lift = 1 + v[SURPLUS] / SURPLUS_TO_DOUBLE
        v[BOUND] = math.sqrt(power * gamma_quantile(sigmas, num_outputs) * lift)


def knows_noise(state: State) -> bool:
    return bool(state.scalars[NUM_RESIDUALS] >= least_residuals(len(state.noise)))


def least_residuals(num_outputs: int) -> int:
    """Whitening by 2 M residuals loses 3 dB (Reed, Mallett and Brennan); one output needs more."""
    return 2 * num_outputs + 8


def noise_memory(omega: float, num_outputs: int) -> float:
    """In symbols. At its shortest, whitening by so few residuals loses about 1 dB."""
    moving = NOISE_RADIANS / max(omega, NOISE_RADIANS / MOST_RESIDUALS)
    return max(moving, 4.0 * num_outputs + REVIEW_SYMBOLS)


def gamma_quantile(sigmas: float, terms: float) -> float:
    """Of the mean of |z|^2 over so many `terms` z ~ CN(0, 1), by Wilson and Hilferty's cube."""
    return max(1 - 1 / (9 * terms) + sigmas / (3 * math.sqrt(terms)), 0.0) ** 3
