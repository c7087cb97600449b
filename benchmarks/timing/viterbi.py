"""Viterbi decoding, beside GNU Radio's on the same noisy frames."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from sdrwsn._types import Array
from sdrwsn.phy import coding
from timing.figures import Figure, require, rounded
from timing.gnuradio_peer import gnuradio_program
from timing.race import best_rates, timed

_NUM_FRAMES, _NUM_BITS = 2000, 894
_EB_N0_DB = 3.0
# The union bound for this code gives 8e-4 here.
_MAX_BER = 1e-3
# Of a noiseless bit, in GNU Radio's bytes. This is its `extended_decoder`'s scale.
_SOFT_LEVEL = 48


def measure(scratch: Path) -> Iterator[Figure]:
    rng = np.random.default_rng(0)
    bits = rng.integers(0, 2, (_NUM_FRAMES, _NUM_BITS), np.uint8)
    sent = 1 - 2.0 * np.array([coding.encode(block) for block in bits])
    received = rng.normal(sent, 10 ** (-_EB_N0_DB / 20)).astype(np.float32)
    in_order = received[:, coding._air_positions(sent.shape[1] // 2).ravel()]
    soft = np.clip(np.rint(128 - _SOFT_LEVEL * in_order), 0, 255).astype(np.uint8)
    bers: dict[str, float] = {}

    def rate(name: str, decided: Array, seconds: float) -> float:
        blocks = decided.reshape(-1, _NUM_BITS)
        require(len(blocks) >= _NUM_FRAMES - 1, f"{name} decoded {len(blocks)} frames")
        bers[name] = ber = float(np.mean(blocks != bits[: len(blocks)]))
        require(ber < _MAX_BER, f"{name}'s BER is {ber:.2g}")
        return blocks.size / seconds / 1e6

    with gnuradio_program("gnuradio_viterbi.py", scratch, soft=soft, num_bits=_NUM_BITS) as peer:
        contenders = {
            "sdrwsn": lambda: rate("sdrwsn", *timed(lambda: coding.decode(received))),
            "GNU Radio": lambda: rate("GNU Radio", *peer()),
        }
        ours, theirs = best_rates(contenders, 12).values()
    require(bers["sdrwsn"] <= bers["GNU Radio"], "our decoder makes more errors than GNU Radio's")
    basis = f"{rounded(ours)} and {rounded(theirs)} Mbit per CPU-second"
    basis += f", BER {bers['sdrwsn']:.1e} and {bers['GNU Radio']:.1e}"
    yield Figure("Viterbi decoder / GNU Radio", basis, ours / theirs, "times", target=1)
