"""`recursion`, compiled. Each function does what the one of the same name does there."""

import math

import numpy as np

from sdrwsn._jit import inlined, kernel, part
from sdrwsn._types import Array
from sdrwsn.estimation.kalman import recursion
from sdrwsn.estimation.kalman.recursion import (
    BUSY_UNCERTAINTY,
    DAMPING,
    DRIVE,
    LEAST_AGE,
    LEAST_ENERGY,
    LIFT,
    LOADING,
    MISFIT_MEMORY,
    MISFIT_SIGMAS,
    MOST_AGE,
    MOST_OMEGA,
    MOST_UNCERTAINTY,
    POWER_REVIEWS,
    REVIEW_SYMBOLS,
    SURPLUS_TO_DOUBLE,
)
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

_least_residuals = part(recursion.least_residuals)
_noise_memory = part(recursion.noise_memory)
_gamma_quantile = part(recursion.gamma_quantile)


@kernel
def run(state: State, sent: Array, received: Array, trail: Trail) -> None:
    error, gain = np.empty(len(state.x), np.complex128), np.empty(len(state.p), np.complex128)
    for n in range(len(sent)):
        if len(trail.omegas):
            _limit(state.p, _energy(sent[n]))
            for column in range(sent.shape[1]):
                for row in range(len(state.x)):
                    trail.channels[n, row, column] = state.x[row, column]
                for row in range(len(state.p)):
                    trail.covariances[n, row, column] = state.p[row, column]
            trail.omegas[n] = state.scalars[OMEGA]
        trail.updated[n], trail.error_norms[n] = step(state, sent[n], received[n], error, gain)


@part
def step(state: State, s: Array, r: Array, error: Array, gain: Array) -> tuple[bool, float]:
    """One symbol of `run`: whether it updated, and its error's norm. The rest is scratch space."""
    x, p, v, size = state.x, state.p, state.scalars, len(s)
    for row in range(len(r)):
        value = r[row]
        for column in range(size):
            value -= x[row, column] * s[column]
        error[row] = value
    energy, error_norm, updated = _energy(s), math.sqrt(_energy(error)), False
    if energy > LEAST_ENERGY:
        _limit(p, energy)
        updated, uncertainty = error_norm > v[BOUND], 0.0
        for column in range(2 * size if updated else size):
            value = 0j
            for other in range(size):
                value += p[column, other] * s[other]
            gain[column] = value.conjugate()
        for column in range(size):
            uncertainty += (gain[column] * s[column]).real
        weight = 1 / (1 + max(uncertainty, 0.0))
        if updated:
            for row in range(len(x)):
                _add_scaled(x, row, weight * error[row], gain)
            for row in range(len(p)):
                _add_scaled(p, row, -weight * gain[row].conjugate(), gain)
        _note(state, s, r, error, weight, updated)
    _predict(x, p, state.powers, v[OMEGA])
    if v[UNTIL_REVIEW] == 0:
        _review(state)
    return updated, error_norm


@kernel
def smooth(trail: Trail, sent: Array, received: Array) -> None:
    channels, covariances = trail.channels, trail.covariances
    num_outputs, size = channels.shape[1:]
    adjoint = np.zeros((num_outputs, 2 * size), np.complex128)
    for n in range(len(sent) - 1, -1, -1):
        slope_kept, uncertainty = 1 - DAMPING * trail.omegas[n], 0.0
        for column in range(size):
            for other in range(size):
                term = sent[n, other].conjugate() * covariances[n, other, column] * sent[n, column]
                uncertainty += term.real
        weight = 1 / (1 + max(uncertainty, 0.0))
        for row in range(num_outputs):
            for column in range(size):
                later = adjoint[row, size + column]
                adjoint[row, size + column] = adjoint[row, column] + slope_kept * later
            unexplained = received[n, row]
            for column in range(size):
                for other in range(2 * size):
                    channels[n, row, column] += adjoint[row, other] * covariances[n, other, column]
                unexplained -= channels[n, row, column] * sent[n, column]
            if trail.updated[n]:
                for other in range(size):
                    change = weight * unexplained * sent[n, other].conjugate()
                    adjoint[row, other] += change
                    for column in range(size):
                        channels[n, row, column] += change * covariances[n, other, column]


@part
def _power(value: complex) -> float:
    return value.real * value.real + value.imag * value.imag


@part
def _energy(values: Array) -> float:
    total = 0.0
    for index in range(len(values)):
        total += _power(values[index])
    return total


@part
def _add_scaled(target: Array, row: int, scale: complex, values: Array) -> None:
    for column in range(len(values)):
        target[row, column] += scale * values[column]


@part
def _limit(p: Array, energy: float) -> None:
    size = len(p) // 2
    for column in range(size):
        excess = p[column, column].real * energy / MOST_UNCERTAINTY
        if excess > 1:
            scale = 1 / math.sqrt(excess)
            for own in range(column, 2 * size, size):
                for other in range(2 * size):
                    p[own, other] *= scale
                    p[other, own] *= scale


@part
def _predict(x: Array, p: Array, powers: Array, omega: float) -> None:
    size, kept = len(powers), 1 - DAMPING * omega
    for row in range(len(x)):
        for column in range(size):
            x[row, column] += x[row, size + column]
            x[row, size + column] *= kept
    for row in range(size):
        for column in range(size):
            right, below = p[row, size + column], p[size + row, column]
            slopes = p[size + row, size + column]
            p[row, column] += right + below + slopes
            p[row, size + column] = kept * (right + slopes)
            p[size + row, column] = kept * (below + slopes)
            p[size + row, size + column] = kept * kept * slopes
        p[size + row, size + row] += DRIVE * omega * omega * omega * powers[row]


@inlined
def _note(state: State, s: Array, r: Array, error: Array, weight: float, updated: bool) -> None:
    """Of `scatter`, only the lower triangle is kept."""
    scatter, whitener, correlation = state.scatter, state.whitener, state.correlation
    v, white_power = state.scalars, 0.0
    loading = LOADING * weight * (_energy(r) + weight * _energy(error)) / len(r)
    for row in range(len(r)):
        white, scaled = 0j, weight * weight * error[row]
        for column in range(row + 1):
            white += whitener[row, column] * error[column]
            scatter[row, column] += scaled * error[column].conjugate()
        scatter[row, row] += loading
        white *= weight
        white_power += _power(white) / len(r)
        for column in range(len(s)):
            correlation[row, column] += white * s[column].conjugate()
    for column in range(len(s)):
        state.spread[column] += white_power * _power(s[column])
        state.excitation[column] += weight * _power(s[column])
    v[WEIGHT] += weight
    v[UNTIL_REVIEW] -= 1
    if v[BOUND] > 0:
        v[SURPLUS] = max(v[SURPLUS] + (1.0 if updated else 0.0) - v[MAX_RATE], 0.0)


@part
def _review(state: State) -> None:
    p, noise, scatter, v = state.p, state.noise, state.scatter, state.scalars
    least = _least_residuals(len(noise))
    misfit = v[NUM_RESIDUALS] >= least and _widen_for_misfit(state)
    memory = MISFIT_MEMORY if v[NUM_RESIDUALS] >= least and not misfit else 0.0
    for column in range(len(state.powers)):
        for row in range(len(noise)):
            state.correlation[row, column] *= memory
        state.excitation[column] *= memory
        state.spread[column] *= memory * memory
    v[AGE] = LEAST_AGE if misfit else min(v[AGE] + REVIEW_SYMBOLS, MOST_AGE)
    if not misfit:
        v[NUM_RESIDUALS] = min(v[NUM_RESIDUALS] + v[WEIGHT], _noise_memory(v[OMEGA], len(noise)))
    for row in range(len(noise)):
        for column in range(row + 1):
            if not misfit:
                change = scatter[row, column] - v[WEIGHT] * noise[row, column]
                noise[row, column] += change * (1 / v[NUM_RESIDUALS])
                noise[column, row] = noise[row, column].conjugate()
            scatter[row, column] = 0
    knows_noise = v[NUM_RESIDUALS] >= least
    _set_whitener(noise, knows_noise, state.whitener)
    _follow_doppler(state)
    if knows_noise and math.isnan(v[FIXED_BOUND]):
        _set_bound(noise, v, REVIEW_SYMBOLS / v[WEIGHT] - 1)
    for row in range(len(p)):
        for column in range(row):
            p[row, column] = 0.5 * (p[row, column] + p[column, row].conjugate())
            p[column, row] = p[row, column].conjugate()
        p[row, row] = (1 + LIFT) * p[row, row].real
    v[WEIGHT], v[UNTIL_REVIEW] = 0, REVIEW_SYMBOLS


@part
def _widen_for_misfit(state: State) -> bool:
    p, v, (num_outputs, size) = state.p, state.scalars, state.correlation.shape
    misfits, ratio = np.empty(size), 0.0
    for column in range(size):
        seen, excited = 0.0, state.excitation[column] * state.excitation[column]
        for row in range(num_outputs):
            seen += _power(state.correlation[row, column]) / num_outputs
        expected = state.spread[column] + p[column, column].real * excited
        ratio += seen / (expected + LEAST_ENERGY) / size
        misfits[column] = max(seen - expected, 0.0) / (excited + LEAST_ENERGY)
    if ratio <= _gamma_quantile(MISFIT_SIGMAS, float(num_outputs * size)):
        return False
    for column in range(size):
        slope_power = misfits[column] / (v[AGE] * v[AGE])
        p[column, column] += misfits[column]
        p[size + column, size + column] += slope_power
        v[SLOPE_POWER] += slope_power
    return True


@part
def _follow_doppler(state: State) -> None:
    x, powers, v, slope_power, total = state.x, state.powers, state.scalars, 0.0, LEAST_ENERGY
    v[NUM_REVIEWS] = min(v[NUM_REVIEWS] + 1, float(POWER_REVIEWS))
    for column in range(x.shape[1]):
        power = 0.0
        for row in range(len(x)):
            white = 0j
            for other in range(row + 1):
                white += state.whitener[row, other] * x[other, column]
            power += _power(white) / len(x)
        if column < len(powers):
            powers[column] += (power - powers[column]) / v[NUM_REVIEWS]
            total += powers[column]
        else:
            slope_power += power
    v[SLOPE_POWER] += (slope_power - v[SLOPE_POWER]) / v[NUM_REVIEWS]
    v[SLOPE_POWER] = min(v[SLOPE_POWER], MOST_OMEGA * MOST_OMEGA * total)
    v[OMEGA] = math.sqrt(v[SLOPE_POWER] / total)


@part
def _set_whitener(noise: Array, coloured: bool, whitener: Array) -> None:
    """By Gram and Schmidt: each row picks its output, less what the rows above predict of it."""
    size, mean = len(noise), 0.0
    for row in range(size):
        mean += noise[row, row].real / size
    for row in range(size):
        for column in range(row + 1):
            whitener[row, column] = 1 if column == row else 0
        left = noise[row, row].real if coloured else mean
        for above in range(row if coloured else 0):
            shared = 0j
            for column in range(above + 1):
                shared += noise[row, column] * whitener[above, column].conjugate()
            left -= _power(shared)
            for column in range(above + 1):
                whitener[row, column] -= shared * whitener[above, column]
        scale = 1 / math.sqrt(max(left, 0.0) + LEAST_ENERGY)
        for column in range(row + 1):
            whitener[row, column] *= scale


@part
def _set_bound(noise: Array, v: Array, uncertainty: float) -> None:
    power, squares = LEAST_ENERGY, 0.0
    for row in range(len(noise)):
        power += noise[row, row].real
        squares += _energy(noise[row])
    sigmas = math.log(BUSY_UNCERTAINTY / max(uncertainty, LEAST_ENERGY))
    sigmas = min(max(sigmas, v[LEAST_SIGMAS]), v[MOST_SIGMAS])
    num_outputs = 1 / max(squares / (power * power), 1 / len(noise))
    lift = 1 + v[SURPLUS] / SURPLUS_TO_DOUBLE
    v[BOUND] = math.sqrt(power * _gamma_quantile(sigmas, num_outputs) * lift)
