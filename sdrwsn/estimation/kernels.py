"""The compiled recursions. Symbols follow the paper: r = H s + noise, error e, bound gamma."""

import math

import numpy as np

from sdrwsn._jit import inlined, kernel
from sdrwsn._types import Array

FROZEN, NLMS, RLS, SM_NLMS, BEACON = range(5)

# The slots of an estimator's `state` array.
GAMMA, STEP, FORGETTING, BETA, NOISE_WEIGHT, H_ENERGY = range(6)
STATE_SIZE = 6

# Lifting P's eigenvalues by this many rounding errors at each update keeps it positive definite
# when the inputs leave some directions unexcited.
_P_FLOOR_ULPS = 4.0


@kernel
def run(
    rule: int, h: Array, p: Array, state: Array, sent: Array, received: Array, updated: Array
) -> None:
    """Offer each row of `sent` and `received`, and note in `updated` which changed `h`."""
    error = np.empty(h.shape[0], h.dtype)
    gain = np.empty(h.shape[1], h.dtype)
    for n in range(len(sent)):
        energy = 0.0
        for row in range(h.shape[0]):
            value = received[n, row]
            for column in range(h.shape[1]):
                value -= h[row, column] * sent[n, column]
            error[row] = value
            energy += np.float64(value.real) ** 2 + np.float64(value.imag) ** 2
        updated[n] = energy > state[GAMMA] ** 2 or rule < SM_NLMS
        if updated[n]:
            updated[n] = adapt(rule, h, p, state, sent[n], error, energy, gain)
        move_bound(state)


@inlined
def move_bound(state: Array) -> None:
    """The paper's eq. 38."""
    if state[BETA] > 0:
        target = math.sqrt(state[NOISE_WEIGHT] * state[H_ENERGY])
        state[GAMMA] += state[BETA] * (target - state[GAMMA])


@kernel
def adapt(
    rule: int, h: Array, p: Array, state: Array, s: Array, e: Array, energy: float, gain: Array
) -> bool:
    """H += step e gain^H, with the step and gain of `rule`. False if `s` carries nothing."""
    size = len(s)
    uses_p = rule in (RLS, BEACON)
    g = s_energy = 0.0
    for row in range(size):
        value = s[row]
        if uses_p:
            value = p[row, 0] * s[0]
            for column in range(1, size):
                value += p[row, column] * s[column]
        gain[row] = value
        g += np.float64(s[row].real) * value.real + np.float64(s[row].imag) * value.imag
        s_energy += np.float64(s[row].real) ** 2 + np.float64(s[row].imag) ** 2
    if not 1e-200 < s_energy < math.inf:
        return False
    if not 0 < g < math.inf:  # Rounding has broken P after all; start it again.
        p[:] = 0
        for row in range(size):
            p[row, row] = 1 / s_energy
            gain[row] = s[row] / s_energy
        g = 1.0

    if rule == NLMS:
        step = state[STEP] / g
    elif rule == RLS:
        step = 1 / (state[FORGETTING] + g)
    else:
        # For BEACON, lambda / (1 + lambda G) of Table I is this, and stays finite at a zero bound.
        step = (1 - state[GAMMA] / math.sqrt(energy)) / g

    for row in range(len(e)):
        scaled = h.dtype.type(e[row] * step)
        for column in range(size):
            h[row, column] += scaled * gain[column].conjugate()
    if state[BETA] > 0:
        state[H_ENERGY] = (h.real**2 + h.imag**2).sum()
    if uses_p:
        _shrink(rule, p, state, gain, step, g / s_energy)
    return True


@kernel
def _shrink(rule: int, p: Array, state: Array, gain: Array, step: float, excited: float) -> None:
    """P -= step gain gain^H, kept Hermitian and bounded. `excited` is P's size along the input."""
    size = len(gain)
    before = after = 0.0
    for row in range(size):
        before += p[row, row].real
        after += p[row, row].real - step * abs(np.complex128(gain[row])) ** 2
    precision = np.finfo(p.real.dtype).eps
    floor = _P_FLOOR_ULPS * precision * before / size
    after = max(after, 0.0) + size * floor
    # BEACON's P would shrink to nothing, and its recursion does not depend on P's scale.
    scale = size / after if rule == BEACON else 1 / state[FORGETTING]
    for row in range(size):
        scaled = p.dtype.type(gain[row] * step)
        for column in range(row):
            value = (p[row, column] - scaled * gain[column].conjugate()) * p.real.dtype.type(scale)
            p[row, column], p[column, row] = value, value.conjugate()
        diagonal = (p[row, row] - scaled * gain[row].conjugate()).real
        p[row, row] = (max(diagonal, 0.0) + floor) * scale
    # Forgetting makes P grow without end in directions that get no input.
    if rule == RLS and after > 0.3 * size * excited / math.sqrt(precision):
        _rein_in(p, after * scale, scale)


@kernel
def _rein_in(p: Array, trace: float, growth: float) -> None:
    """Undo `growth` in P's large directions and leave the small ones: P -= c P^2."""
    size = len(p)
    old = p.copy()
    energy = 0.0
    for value in old.ravel():
        energy += abs(np.complex128(value)) ** 2
    weight = min(1.5 * (1 - 1 / growth) * trace / energy, 0.75 / math.sqrt(energy))
    for row in range(size):
        for column in range(row + 1):
            square = 0j
            for k in range(size):
                square += old[row, k] * np.complex128(old[k, column])
            value = old[row, column] - weight * square
            p[row, column], p[column, row] = value, value.conjugate()
