"""What the stored values show by themselves: their type, their channels, and clipping."""

import numpy as np

from sdrwsn._types import Array
from sdrwsn.diagnosis.spectrum import busiest, tidied
from sdrwsn.iq.datatypes import Datatype

_DATATYPES = [
    Datatype(True, kind, bits, big_endian)
    for big_endian in (False, True)
    for bits in (8, 16, 32, 64)
    for kind in {8: "iu", 16: "iu", 32: "fiu", 64: "f"}[bits]
    if bits > 8 or not big_endian
]
_BLOCK_BYTES, _NUM_BLOCKS = 1024, 256
_RANDOM_BITS = 8.0  # What a byte costs when its type explains nothing.
_CLEAR_SAVING_BITS = 0.5
_MOST_CHANNELS = 16
_BLOCK_ROWS = 256  # Well within a burst, so that the channel holds still.
_COHERENT = 0.2  # Unrelated channels give 0.07 in such a block.
_MEASURED_VALUES = 1 << 17
# What is left of the power after the best real line through the samples: -23 dB.
_REAL_REMAINDER = 0.005


def likelier_datatypes(stored: bytes, given: Datatype) -> list[tuple[Datatype, bool]]:
    """The two types that best fit `stored`, if better than `given`, and whether beyond doubt.

    Radio samples are roughly Gaussian, so the right type is the one in which a Gaussian model
    describes the bytes in the fewest bits.
    """
    blocks = np.frombuffer(stored, np.uint8, len(stored) // _BLOCK_BYTES * _BLOCK_BYTES)
    blocks = blocks.reshape(-1, _BLOCK_BYTES)
    blocks = blocks[(blocks[:, 16:] != blocks[:, :-16]).any(axis=1)]  # Silence has every type.
    if not len(blocks) or given.bits == 24:
        return []
    blocks = blocks[:: -(-len(blocks) // _NUM_BLOCKS)].copy()
    own = _bits_per_byte(blocks, given)
    costs = {datatype: _bits_per_byte(blocks, datatype) for datatype in _DATATYPES}
    # Other bytes never pass for floats of one magnitude, and a clipped signal has its excuse.
    if given.kind == "f":
        is_sound = own < _RANDOM_BITS - _CLEAR_SAVING_BITS
    else:
        is_sound = _piles_up_on_both_rails(given.decode(blocks.tobytes(), 1))
    better = sorted((each for each in costs if costs[each] < own - 0.01), key=costs.__getitem__)
    return [(each, not is_sound and costs[each] < own - _CLEAR_SAVING_BITS) for each in better[:2]]


def _bits_per_byte(blocks: Array, datatype: Datatype) -> float:
    """log2(sigma sqrt(2 pi e) / step) for each value, with each block's own sigma."""
    width = datatype.bits // 8
    values = blocks.view(f"{'>' if datatype.big_endian else '<'}{datatype.kind}{width}")
    # A narrow converter's bits may be the high ones, which makes the step larger.
    used = int(np.bitwise_or.reduce(blocks.view(f"{values.dtype.str[0]}u{width}").ravel()))
    unused_bits = np.log2(float(used & -used or 1))
    with np.errstate(all="ignore"):
        numbers = values.astype(float) - (2.0 ** (datatype.bits - 1) if datatype.kind == "u" else 0)
        spread = 0.5 * np.log2(2 * np.pi * np.e * np.mean(numbers**2, axis=1) + 1e-300)
        if datatype.kind == "f":
            steps = np.log2(np.spacing(np.abs(values)).astype(float))
            bits = np.mean(np.where(numbers == 0, 0, spread[:, None] - steps), axis=1)
            # Small integers read as floats are denormal.
            tiny = (numbers != 0) & (np.abs(numbers) < 1e-30)
            bits[tiny.mean(axis=1) > 0.1] = np.inf
        else:
            bits = spread
    return float(np.mean(np.fmin(np.maximum(bits - unused_bits, 0) / width, _RANDOM_BITS)))


def _piles_up_on_both_rails(samples: Array) -> bool:
    """Unlike small numbers read with the wrong sign, which shun the middle of the range."""
    values = samples.view(np.float32).ravel()
    step = 2.5 / 128
    piles = [
        np.mean(side == side.max()) > 4 * np.mean((side < side.max()) & (side > side.max() - step))
        for side in (values, -values)
    ]
    return all(piles) and bool(np.mean(np.abs(values) < 0.5) > 0.01)


def regrouped(samples: Array, channels: int) -> Array:
    values = samples.ravel()
    return values[: len(values) // channels * channels].reshape(-1, channels)


def likely_channels(samples: Array) -> list[int]:
    """Counts above 1 of the channels that may be interleaved, the likeliest first.

    One stream resembles its neighbour alike at every position, and less at each longer lag.
    Interleaved ones do neither.
    """
    stream = busiest(tidied(regrouped(samples, 1)), _MEASURED_VALUES)[:, 0]
    if len(stream) < 4 * _MOST_CHANNELS * _BLOCK_ROWS:
        return []
    counts = range(2, _MOST_CHANNELS + 1)
    power, neighbours = np.abs(stream[1:]) ** 2, stream[1:] * stream[:-1].conj()
    unevenness = {n: _unevenness(power, neighbours, n) for n in counts}
    # Multiples of the count are as uneven as it is. Noise gives 2 / _BLOCK_ROWS.
    least = max(0.7 * max(unevenness.values()), 5 / _BLOCK_ROWS)
    likeness = {lag: _likeness(stream, lag) for lag in (1, *counts)}
    peaks = [n for n in counts if likeness[n] > max(0.15, 1.2 * likeness[n - 1])]
    by_lag = sorted(peaks, key=likeness.__getitem__)[-1:]
    return list(dict.fromkeys([n for n in counts if unevenness[n] > least][:1] + by_lag))


def _unevenness(power: Array, neighbours: Array, period: int) -> float:
    def by_position(products: Array) -> Array:
        rows = products[: len(products) // (period * _BLOCK_ROWS) * period * _BLOCK_ROWS]
        return rows.reshape(-1, _BLOCK_ROWS, period).mean(axis=1)

    powers = by_position(power)
    variance = powers.var(axis=1, ddof=1) + by_position(neighbours).var(axis=1, ddof=1)
    return float(variance.sum() / (np.sum(powers.mean(axis=1) ** 2) + 1e-30))


def _likeness(stream: Array, lag: int) -> float:
    return float(abs(np.vdot(stream[:-lag], stream[lag:])) / (np.vdot(stream, stream).real + 1e-30))


def hear_the_same(samples: Array) -> bool:
    """Whether the first two channels are coherent, in most of the louder blocks."""
    pair = tidied(samples[: len(samples) // _BLOCK_ROWS * _BLOCK_ROWS, :2])
    first, second = pair.reshape(-1, _BLOCK_ROWS, 2).transpose(2, 0, 1)
    scale = np.linalg.norm(first, axis=1) * np.linalg.norm(second, axis=1) + 1e-30
    shares = np.abs(np.sum(first * second.conj(), axis=1)) / scale
    return len(shares) > 0 and bool(
        np.median(shares[scale >= min(scale.mean(), scale.max())]) > _COHERENT
    )


def is_real(samples: Array) -> bool:
    """Whether Q is missing, or is only a copy of I."""
    return len(samples) >= _BLOCK_ROWS and impropriety(samples) > 1 - _REAL_REMAINDER


def impropriety(samples: Array) -> float:
    """|E x^2| / E |x|^2: 0 where I and Q are alike and unrelated, and 1 for samples on a line."""
    centred = busiest(tidied(samples), _MEASURED_VALUES).astype(complex)
    centred -= centred.mean(axis=0)
    power = float(np.sum(np.abs(centred) ** 2))
    return float(np.abs(np.sum(centred**2, axis=0)).sum()) / (power + 1e-30)


def clipped_share(samples: Array) -> float:
    """The share of the bursts' samples that sit at a limit: of I or Q, or of the magnitude."""
    samples = np.nan_to_num(busiest(samples, _MEASURED_VALUES), posinf=0, neginf=0).astype(complex)
    size = min(_BLOCK_ROWS, len(samples))
    blocks = samples[: len(samples) // size * size].reshape(-1, size, samples.shape[1])
    powers = blocks.var(axis=1).sum(axis=1)
    loud = blocks[powers >= 0.5 * powers.mean()]
    # A converter with few levels uses its outermost often, and a tone has only one magnitude.
    if len(np.unique(loud.real)) < 16 and np.abs(loud.real).max() < 0.5:
        return 0.0
    shares = [0.0]
    for levels in (np.maximum(np.abs(loud.real), np.abs(loud.imag)), np.abs(loud)):
        relative = levels / (levels.max(axis=(0, 1)) + 1e-300)
        at_limit = np.mean(relative > 0.985)
        just_below = np.mean(relative > 0.885) - at_limit
        if at_limit > 2 * just_below and _varies_in_phase(loud):
            shares.append(float(at_limit))
    return max(shares)


def _varies_in_phase(blocks: Array) -> bool:
    """Unlike a steady tone, or a constant."""
    turn = np.abs(np.sum(blocks[:, 1:] * blocks[:, :-1].conj()))
    return bool(turn < 0.995 * np.sum(np.abs(blocks[:, 1:]) ** 2))
