"""The DC offset of samples that hold a word which is itself partly DC."""

import numpy as np

from sdrwsn._types import Array

# Short enough to fit between words, and long enough to show a word that only just passes the test.
_BLOCKS_PER_WORD, _LEAST_BLOCK_SYMBOLS = 4, 4
# Noise keeps nearly every block's mean this close, so that with no word this is the plain mean.
_TRUSTED_SIGMAS = 2.0
_NUM_ITERATIONS = 8  # The weights have settled by then.
# Against the largest sample, what single precision leaves of a level. That is steady too.
_ROUNDING = 1e-6


def without_quiet_dc(iq: Array, samples_per_symbol: int, word_symbols: int) -> Array:
    """`iq`, of shape (n, antennas), less each antenna's DC in the stretches that hold no word.

    The plain mean would take part of the word away, and leave its negative in the silence, where
    it would match too. This is a robust mean of short blocks that starts from zero, so of two
    steady levels it takes the smaller for the offset.
    """
    block = max(_LEAST_BLOCK_SYMBOLS, word_symbols // _BLOCKS_PER_WORD)
    whole = len(iq) - len(iq) % (block * samples_per_symbol)
    scale = float(np.abs(iq).max()) or 1.0
    blocks = iq[:whole].reshape(-1, block, samples_per_symbol, iq.shape[1])
    symbols = blocks.mean(axis=2, dtype=np.complex128) / scale
    means = symbols.mean(axis=1)
    tolerances = _TRUSTED_SIGMAS**2 * symbols.var(axis=1) / (block - 1) + _ROUNDING**2
    dc = np.zeros(iq.shape[1], np.complex128)
    for _ in range(_NUM_ITERATIONS):
        weights = (np.abs(means - dc) ** 2 + tolerances) ** -2
        dc = (weights * means).sum(axis=0) / weights.sum(axis=0)
    centred = iq - scale * dc
    return np.where(np.abs(centred) > _ROUNDING * scale, centred, 0)
