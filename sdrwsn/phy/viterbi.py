"""The compiled soft Viterbi decoder behind `coding.decode`.

A state is the last six input bits, with the newest lowest. States j and j + 32 both lead to 2j and
2j + 1. Each generator taps the newest and the oldest bit, so those four branches share one metric
up to its sign.
"""

from functools import partial
from typing import Any

import numpy as np
from llvmlite import ir  # type: ignore[import-untyped]

from sdrwsn._jit import hand_written, inlined, kernel
from sdrwsn._types import Array
from sdrwsn.phy.coding import branch_signs

_NUM_STATES = 64
_HALF = _NUM_STATES // 2
# Beyond any doubt, yet small enough that single precision keeps the weak ratios beside it.
_MAX_LLR = np.float32(1e4)
# Only differences of metrics matter, and sums beyond this would begin to round them away.
_MAX_METRIC = 256
_UNREACHED = np.float32(-1e30)
_SIGNS, _BITS = branch_signs(), 2 ** np.arange(_HALF, dtype=np.uint32)
_LANES = 8
# An instruction with no flag would be given the kernel's, which let it be reordered.
_AS_WRITTEN = ("nsz",)


@kernel
def viterbi(llr: Array, positions: Array, bits: Array) -> None:
    """Fill `bits` (frames, steps) with the inputs on the best path from state 0 to state 0."""
    num_steps = len(positions)
    metrics, spare = np.empty(_NUM_STATES, np.float32), np.empty(_NUM_STATES, np.float32)
    from_upper = np.empty(num_steps, np.int64)
    for frame in range(len(llr)):
        for state in range(_NUM_STATES):
            metrics[state] = _UNREACHED if state else 0
        for step in range(num_steps):
            first = _limited(llr[frame, np.uint64(positions[step, 0])])
            second = _limited(llr[frame, np.uint64(positions[step, 1])])
            from_upper[step] = _advance(metrics, spare, first, second)
            reference = metrics[0]
            if abs(reference) > _MAX_METRIC:
                for state in range(_NUM_STATES):
                    metrics[state] -= reference
        state = 0
        for step in range(num_steps - 1, -1, -1):
            bit, j = state & 1, state >> 1
            bits[frame, step] = bit
            state = j + _HALF * (from_upper[np.uint64(step)] >> (bit * _HALF + j) & 1)


@inlined
def _limited(ratio: np.float32) -> np.float32:
    if -_MAX_LLR < ratio < _MAX_LLR:
        return ratio
    return _MAX_LLR if ratio > 0 else -_MAX_LLR if ratio < 0 else np.float32(0)


def _butterflies(context: Any, builder: Any, signature: Any, values: list[Any]) -> Any:
    """`_advance`, for eight values of j at a time."""
    word, vector = ir.IntType(64), ir.VectorType(ir.FloatType(), _LANES)
    add, subtract = (partial(step, flags=_AS_WRITTEN) for step in (builder.fadd, builder.fsub))
    data = context.make_array(signature.args[0])(context, builder, values[0]).data

    def from_state(state: int) -> Any:
        return builder.bitcast(builder.gep(data, [word(state)]), vector.as_pointer())

    def pick(a: Any, b: Any, lanes: list[int]) -> Any:
        return builder.shuffle_vector(a, b, ir.VectorType(ir.IntType(32), _LANES)(lanes))

    def signed(ratio: Any, signs: Array) -> Any:
        alone = builder.insert_element(vector(None), ratio, word(0))
        return builder.fmul(pick(alone, alone, [0] * _LANES), vector(signs.tolist()))

    metrics = {j: builder.load(from_state(j), align=4) for j in range(0, _NUM_STATES, _LANES)}
    choices = word(0)
    for j in range(0, _HALF, _LANES):
        branch, best = builder.fadd(*map(signed, values[2:], _SIGNS[:, j : j + _LANES])), []
        for bit, (plus, minus) in enumerate([(add, subtract), (subtract, add)]):
            lower, upper = plus(metrics[j], branch), minus(metrics[j + _HALF], branch)
            is_upper = builder.fcmp_ordered(">", upper, lower)
            best.append(builder.select(is_upper, upper, lower))
            packed = builder.zext(builder.bitcast(is_upper, ir.IntType(_LANES)), word)
            choices = builder.or_(choices, builder.shl(packed, word(bit * _HALF + j)))
        for first in (0, _LANES):
            in_turn = [n // 2 + n % 2 * _LANES for n in range(first, first + _LANES)]
            builder.store(pick(best[0], best[1], in_turn), from_state(2 * j + first), align=4)
    return choices


@hand_written(_butterflies)
def _advance(metrics: Array, successors: Array, first: np.float32, second: np.float32) -> int:
    """One step of the trellis. Bit 32 b + j of the answer says that 2j + b came from j + 32."""
    to_even = to_odd = none = np.uint32(0)
    for j in range(_HALF):
        branch = _SIGNS[0, j] * first + _SIGNS[1, j] * second
        lower, upper = metrics[j], metrics[j + _HALF]
        lower_0, upper_0 = lower + branch, upper - branch
        lower_1, upper_1 = lower - branch, upper + branch
        to_even = np.uint32(to_even | (_BITS[j] if upper_0 > lower_0 else none))
        to_odd = np.uint32(to_odd | (_BITS[j] if upper_1 > lower_1 else none))
        successors[2 * j] = upper_0 if upper_0 > lower_0 else lower_0
        successors[2 * j + 1] = upper_1 if upper_1 > lower_1 else lower_1
    for state in range(_NUM_STATES):
        metrics[state] = successors[state]
    return int(np.int64(to_odd) << _HALF | np.int64(to_even))
