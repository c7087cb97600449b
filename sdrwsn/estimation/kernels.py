"""The compiled recursions. Symbols follow the paper: r = H s + noise, error e, bound gamma."""

import math

import numpy as np

from sdrwsn._jit import inlined, kernel, light_kernel, part
from sdrwsn._types import Array
from sdrwsn.estimation.lanes import TILE
from sdrwsn.estimation.vectors import (
    add_outer,
    borrowed,
    conjugate,
    conjugate_product,
    downdate,
    real_dot,
    residual,
    two_residuals,
)

FROZEN, NLMS, RLS, SM_NLMS, BEACON = range(5)

# The slots of an estimator's `state` array.
GAMMA, STEP, FORGETTING, BETA, NOISE_WEIGHT, H_ENERGY, _UNSEEN_H_ENERGY = range(7)
STATE_SIZE = 7

# Lifting P's eigenvalues by this many rounding errors at each update keeps it positive definite
# when the inputs leave some directions unexcited.
_P_FLOOR_ULPS = 4.0
# Outside this range a sum of squares in single precision may have overflowed or vanished.
_LEAST_ENERGY, _MOST_ENERGY = 1e-30, 1e30
# Within this one, even a quotient of two such sums is safe.
_LEAST_USUAL, _MOST_USUAL = 1e-15, 1e15


@light_kernel
def run(
    rule: int, h: Array, p: Array, state: Array, sent: Array, received: Array, updated: Array
) -> bool:
    """Offer each row of `sent` and `received`, and note in `updated` which changed `h`.

    Returns whether every error was finite. NaN or infinity in the input makes that false.
    """
    num_outputs, num_inputs = h.shape
    columns = np.zeros((num_inputs, -(-num_outputs // TILE) * TILE), h.dtype)
    wide_p = np.zeros((num_inputs, -(-num_inputs // TILE) * TILE), h.dtype)
    errors, gain = np.zeros((2, columns.shape[1]), h.dtype), np.zeros(wide_p.shape[1], h.dtype)
    _mirror(p)
    for column in range(num_inputs):
        for row in range(num_outputs):
            columns[column, row] = h[row, column]
        for row in range(num_inputs):
            wide_p[row, column] = p[row, column]
    finite = _run_padded(rule, columns, wide_p, state, sent, received, updated, errors, gain)
    for column in range(num_inputs):
        for row in range(num_outputs):
            h[row, column] = columns[column, row]
        for row in range(num_inputs):
            p[row, column] = wide_p[row, column]
    return finite


@part
def _run_padded(
    rule: int,
    columns: Array,
    p: Array,
    state: Array,
    sent: Array,
    received: Array,
    updated: Array,
    errors: Array,
    gain: Array,
) -> bool:
    """`run` on the transpose of H and on P, their rows padded with zeros to whole tiles."""
    columns, p, state = borrowed(columns), borrowed(p), borrowed(state)
    sent, errors, gain = borrowed(sent), borrowed(errors), borrowed(gain)
    finite = True
    # Under a fixed bound most symbols change nothing, and need only one test.
    fixed = rule >= SM_NLMS and state[BETA] == 0
    quiet_energy = min(state[GAMMA] ** 2, _MOST_ENERGY) if fixed else 0.0
    needs_no_p = rule == NLMS or (rule == SM_NLMS and fixed)
    updated[:] = False
    n, last = -1, len(sent) - 1
    while n < last:
        n, error = n + 1, errors[0]
        if fixed and n < last:
            energy, next_energy = two_residuals(columns, sent, received, n, error, errors[1])
            if _LEAST_ENERGY < energy < quiet_energy:
                n, error, energy = n + 1, errors[1], next_energy
        else:
            energy = residual(columns, sent, received, n, error)
        if _LEAST_ENERGY < energy < quiet_energy:
            continue
        if needs_no_p and quiet_energy < energy and _LEAST_USUAL < energy < _MOST_USUAL:
            s_energy = conjugate(gain, sent[n])
            if _LEAST_USUAL < s_energy < _MOST_USUAL:  # As below, with less care for the range.
                add_outer(columns, gain, error, 1.0, _step(rule, state, energy, s_energy))
                updated[n] = True
                continue
        if not _LEAST_ENERGY < energy < _MOST_ENERGY:
            energy = 0.0
            for row in range(len(error)):
                energy += _power(error[row])
            finite &= energy < math.inf
        if energy > state[GAMMA] ** 2 or rule < SM_NLMS:
            root = _gain_and_step(rule, p, state, sent[n], energy, gain)
            if root >= 0:
                add_outer(columns, gain, error, root, root)
                updated[n] = True
                if state[BETA] > 0:
                    _note_energy(rule, columns, state)
        move_bound(state)
    return finite


@kernel
def adapt(
    rule: int, h: Array, p: Array, state: Array, s: Array, e: Array, energy: float, gain: Array
) -> bool:
    """One update of `run`, for a loop that finds its own errors. False if `s` carries nothing.

    `gain` is scratch space. `h` and `p` must be contiguous, and all arrays but `state` of one type.
    """
    h, p, state = borrowed(h), borrowed(p), borrowed(state)
    s, e, gain = np.ascontiguousarray(s), np.ascontiguousarray(e), np.ascontiguousarray(gain)
    _mirror(p)
    root = _gain_and_step(rule, p, state, s, energy, gain)
    if root < 0:
        return False
    add_outer(h, e, gain, root, root)
    if state[BETA] > 0:
        _note_energy(rule, h, state)
    return True


@inlined
def move_bound(state: Array) -> None:
    """The paper's eq. 38. Call it once for each symbol, after any update."""
    if state[BETA] > 0:
        h_energy = max(state[H_ENERGY] - state[_UNSEEN_H_ENERGY], 0.0)
        state[_UNSEEN_H_ENERGY] = 0
        state[GAMMA] += state[BETA] * (math.sqrt(state[NOISE_WEIGHT] * h_energy) - state[GAMMA])


@part
def _note_energy(rule: int, h: Array, state: Array) -> None:
    energy = 0.0
    for row in range(h.shape[0]):
        for column in range(h.shape[1]):
            energy += _power(h[row, column])
    # H(n) is the estimate before the update at n in eq. 26, and the one after it in Table I.
    if rule == SM_NLMS:
        state[_UNSEEN_H_ENERGY] = energy - state[H_ENERGY]
    state[H_ENERGY] = energy


@inlined
def _gain_and_step(
    rule: int, p: Array, state: Array, s: Array, energy: float, gain: Array
) -> float:
    """Prepare H += step e gain, and update P. The row `gain` is s^H P, or s^H without a P.

    Returns the square root of the step, or -1 if `s` carries nothing.
    """
    conjugate(gain, s)
    s_energy = real_dot(gain, s)
    root = -1.0
    if 1e-200 < s_energy < math.inf:
        if rule in (RLS, BEACON):
            root = math.sqrt(_step_with_p(rule, p, state, s, s_energy, energy, gain))
        else:
            root = math.sqrt(_step(rule, state, energy, s_energy))
    return root


@inlined
def _step(rule: int, state: Array, energy: float, g: float) -> float:
    """`energy` is the error's, and `g` is the gain times s."""
    if rule == NLMS:
        step = state[STEP] / g
    elif rule == RLS:
        step = 1 / (state[FORGETTING] + g)
    else:
        # For BEACON, lambda / (1 + lambda G) of Table I is this, and stays finite at a zero bound.
        step = max(1 - state[GAMMA] / math.sqrt(energy), 0.0) / g
    return step


@part
def _step_with_p(
    rule: int, p: Array, state: Array, s: Array, s_energy: float, energy: float, gain: Array
) -> float:
    p, state, s, gain = borrowed(p), borrowed(state), borrowed(s), borrowed(gain)
    conjugate_product(p, s, gain)
    g = real_dot(gain, s)
    if not 0 < g < math.inf:  # Rounding has broken P after all; start it again.
        for row in range(len(p)):
            for column in range(p.shape[1]):
                p[row, column] = 1 / s_energy if row == column else 0
        conjugate_product(p, s, gain)
        g = 1.0
    step = _step(rule, state, energy, g)
    _shrink(rule, p, state, gain, step, g / s_energy)
    return step


@inlined
def _shrink(rule: int, p: Array, state: Array, gain: Array, step: float, excited: float) -> None:
    """P -= step gain^H gain, kept Hermitian and bounded. `excited` is P's size along the input."""
    size = len(p)
    before = gain_energy = 0.0
    for row in range(size):
        before += p[row, row].real
        gain_energy += _power(gain[row])
    precision = np.finfo(gain[0].real).eps
    floor = _P_FLOOR_ULPS * precision * before / size
    after = max(before - step * gain_energy, 0.0) + size * floor
    # BEACON's P would shrink to nothing, and its recursion does not depend on P's scale.
    scale = size / after if rule == BEACON else 1 / state[FORGETTING]
    downdate(p, gain, math.sqrt(step), scale)
    for row in range(size):
        p[row, row] = max(p[row, row].real, 0.0) + floor * scale
    # Forgetting makes P grow without end in directions that get no input.
    if rule == RLS and after > 0.3 * size * excited / math.sqrt(precision):
        _rein_in(p, after * scale, scale)


@part
def _rein_in(p: Array, trace: float, growth: float) -> None:
    """Undo `growth` in P's large directions and leave the small ones: P -= c P^2."""
    size = len(p)
    old = np.empty((size, size), np.complex128)
    energy = 0.0
    for row in range(size):
        for column in range(size):
            old[row, column] = p[row, column]
            energy += _power(p[row, column])
    weight = min(1.5 * (1 - 1 / growth) * trace / energy, 0.75 / math.sqrt(energy))
    for row in range(size):
        for column in range(row + 1):
            square = 0j
            for k in range(size):
                square += old[row, k] * old[k, column]
            p[row, column] = old[row, column] - weight * square
    _mirror(p)


@part
def _mirror(p: Array) -> None:
    """Make P exactly Hermitian. The recursion keeps it so, but would amplify any departure."""
    for row in range(len(p)):
        p[row, row] = p[row, row].real
        for column in range(row):
            p[column, row] = p[row, column].conjugate()


@part
def _power(value: complex) -> float:
    real, imag = np.float64(value.real), np.float64(value.imag)
    return float(real * real + imag * imag)
