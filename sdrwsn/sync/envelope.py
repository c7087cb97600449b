"""A tone's complex envelope, from samples (n, antennas) that have been shifted to put it at 0 Hz.

z[n] = a[n] + v[n], where v is everything else, the frames included. The envelope a is a low
polynomial in each of a few pieces. A steady tone is one piece; one that drifts is several; one
that starts, stops or comes in a relay's slots has an edge at each change. The fit minimises

    sum w[n] |z[n] - a[n]|^2 + penalty * (number of pieces),

with w the inverse of v's local spectral density. So each needless coefficient gains about 1.
"""

from typing import NamedTuple

import numpy as np

from sdrwsn._types import Array
from sdrwsn.sync.word_fit import power

# Enough to measure v's power, while two still fit between one relay's burst and the next's.
_CELL_SYMBOLS = 16
# Chance gains this much at one of a block's 512 cells in about one block in a hundred.
PIECE_PENALTY = 14.0
# A coefficient takes a symbol's worth of the signal with it. Chance passes this once in 150.
_COEFFICIENT_PENALTY = 5.0
_DEGREE = 2
# Chance makes neighbouring cells' weights differ by this factor about once in 4,000.
_WEIGHT_STEP = 4.0
# Half of the default frame, since each frame may have its own echoes. Odd, to have a centre.
_COLOURING_CELLS = 33
# Ten equal echoes in phase give this. A larger departure is an edge.
_MOST_COLOURING = 10.0
# Halving finds an edge in 9 rounds at most. The others are for splits that were misplaced.
_MOST_ROUNDS = 14
# Silence would otherwise ask for a fit far closer than frames need: v is taken to be no more than
# 20 dB below its median, nor 60 dB below the whole.
_LEAST_OF_MEDIAN, _LEAST_OF_WHOLE = 1e-2, 1e-6


class Envelope(NamedTuple):
    values: Array
    """a[n], which is zero in a piece where no tone shows."""
    score: float
    """sum w |a|^2: the tone's SNR over all the samples."""
    weight: float
    """sum w: the score of a steady tone of unit power."""
    edges: Array
    """Each piece's first sample."""
    frequency: float
    """How fast it turns within its pieces, in cycles per sample."""


def fit_envelope(shifted: Array, samples_per_symbol: int, *, steady: bool = False) -> Envelope:
    """A `steady` one has a single piece."""
    cell = _CELL_SYMBOLS * samples_per_symbol
    count = len(shifted) // cell
    if not count:
        return Envelope(np.zeros_like(shifted), 0.0, 0.0, np.zeros(0, int), 0.0)
    rows = np.ascontiguousarray(shifted.T)
    cells = rows[:, : count * cell].reshape(len(rows), count, cell)
    means = cells.mean(axis=2)
    spread = cells - means[..., None]
    # Antennas hear the same frames, so their errors add up as one, and their powers are summed.
    variances = np.vecdot(spread, spread).real.sum(axis=0, dtype=float) / cell
    whole = np.median(variances + power(means).sum(axis=0))
    least = max(_LEAST_OF_MEDIAN * np.median(variances), _LEAST_OF_WHOLE * whole, 1e-12)
    weights = 1 / (samples_per_symbol * np.maximum(variances, least))
    weights /= _colouring(means, cell * weights)

    edges = np.zeros(1, int)
    if not steady and len(bounds := _LineFits(means, cell * weights).best_bounds()) > 2:
        edges = _exact_edges(rows, means, bounds[1:-1], cell)
    weights = np.pad(weights.astype(np.float32).repeat(cell), (0, len(shifted) % cell), "edge")
    return _fit_pieces(rows, weights, edges)


def _colouring(means: Array, weights: Array) -> Array:
    """How much further the cells' means scatter than their weights say, and at least 1.

    Echoes can gather a frame's power at the tone's frequency, where pieces would then fit it.
    """
    if len(weights) < 3:
        return np.ones_like(weights)
    # Second differences hold little of the envelope itself.
    expected = np.convolve(1 / weights, [1, 4, 1], "valid")
    ratios = np.minimum(power(np.diff(means, 2)).sum(axis=0) / expected, _MOST_COLOURING)
    padded = np.pad(ratios, 1 + _COLOURING_CELLS // 2, "symmetric")
    return np.maximum(np.convolve(padded, np.ones(_COLOURING_CELLS), "valid") / _COLOURING_CELLS, 1)


class _LineFits:
    """Weighted straight lines through any run of cells, by running sums."""

    def __init__(self, means: Array, weights: Array) -> None:
        self._count = len(weights)
        # Between cells that outweigh it, a piece gains nothing from any one split.
        self._steps = 1 + np.flatnonzero(abs(np.diff(np.log(weights))) > np.log(_WEIGHT_STEP))
        moments = weights * np.arange(self._count) ** np.arange(3)[:, None]
        self._of_time = np.pad(moments.cumsum(axis=1), ((0, 0), (1, 0)))
        self._of_means = np.pad(
            (moments[:2, None] * means).cumsum(axis=2), ((0, 0), (0, 0), (1, 0))
        )

    def explained(self, first: Array, stop: Array) -> Array:
        """sum w |line|^2 for the cells from `first` to before `stop`."""
        w, wt, wtt = self._of_time.take(stop, axis=1) - self._of_time.take(first, axis=1)
        wz, wtz = self._of_means.take(stop, axis=2) - self._of_means.take(first, axis=2)
        with np.errstate(all="ignore"):
            level = power(wz).sum(axis=0) / w
            slope = power(wtz - wt / w * wz).sum(axis=0) / (wtt - wt**2 / w)
        # A line through two cells would explain any edge between them.
        slope = np.where((stop - first > 2) & np.isfinite(slope), slope, 0)
        return np.where((stop > first) & (w > 0), level + slope, 0)

    def best_bounds(self) -> Array:
        """Split each piece where that gains most, and too readily; then keep the best subset."""
        cells, bounds = np.arange(self._count), np.r_[0, self._steps, self._count]
        for _ in range(_MOST_ROUNDS):
            piece = np.searchsorted(bounds, cells, "right") - 1
            gains = self.explained(bounds[piece], cells) + self.explained(cells, bounds[piece + 1])
            gains -= gains[bounds[piece]]
            best = np.maximum.reduceat(gains, bounds[:-1])[piece]
            splits = cells[(gains == best) & (gains > PIECE_PENALTY / 2)]
            if not len(splits):
                break
            bounds = np.union1d(bounds, splits)
        return self._best_subset(bounds)

    def _best_subset(self, bounds: Array) -> Array:
        """By dynamic programming: the best that ends at a bound extends the best at an earlier."""
        gains = self.explained(bounds[None], bounds[:, None]) - PIECE_PENALTY
        best, before = np.zeros(len(bounds)), [0]
        for stop in range(1, len(bounds)):
            totals = best[:stop] + gains[stop, :stop]
            before.append(int(totals.argmax()))
            best[stop] = totals[before[-1]]
        kept = [len(bounds) - 1]
        while kept[-1]:
            kept.append(before[kept[-1]])
        return bounds[kept[::-1]]


def _exact_edges(rows: Array, means: Array, bounds: Array, cell: int) -> Array:
    """Each piece's first sample: where, within a cell of its bound, the level best changes."""
    before = means.take(bounds - 2, axis=1, mode="clip")[..., None]
    after = means.take(bounds + 1, axis=1, mode="clip")[..., None]
    places = cell * bounds[:, None] + np.arange(-cell, cell)
    near = rows[:, places]
    costs = (power(near - before) - power(near - after)).sum(axis=0).cumsum(axis=1)
    edges = places[:, 0] + costs.argmin(axis=1) + 1
    return np.union1d([0], edges[edges < rows.shape[1]])


def _fit_pieces(rows: Array, weights: Array, edges: Array) -> Envelope:
    """Project each piece on its orthogonal polynomials, and keep the terms that stand out."""
    lengths = np.diff(edges, append=len(weights))

    def totals(values: Array) -> Array:
        return np.add.reduceat(values, edges, axis=-1)

    def spread(of_pieces: Array) -> Array:
        return of_pieces.repeat(lengths, axis=-1)

    time = (np.arange(len(weights)) - spread(edges + lengths // 2)).astype(np.float32)
    basis, earlier = np.ones_like(time), np.zeros_like(time)
    values, terms, norms, score = np.zeros_like(rows), [], [], 0.0
    for degree in range(_DEGREE + 1):
        weighted = weights * basis
        norms.append(np.where(lengths > degree, totals(weighted * basis), np.inf))
        terms.append(totals(weighted * (rows - values)) / norms[-1])
        scores = power(terms[-1]).sum(axis=0) * np.where(lengths > degree, norms[-1], 0)
        if (kept := scores > _COEFFICIENT_PENALTY).any():
            values += spread(np.where(kept, terms[-1], 0)) * basis
            score += float(scores[kept].sum())
        if degree < _DEGREE:  # The three-term recurrence.
            centre = totals(weighted * basis * time) / norms[-1]
            ratio = totals(weighted * earlier * time) / norms[max(degree - 1, 0)]
            basis, earlier = (time - spread(centre)) * basis - spread(ratio) * earlier, basis

    # a (1 + 2 pi j f t) has the slope 2 pi j f a. The pieces' answers are weighed by precision.
    level, slope, precision = terms[0], terms[1], np.where(lengths > 1, norms[1], 0).astype(float)
    turning = (slope * level.conj()).imag.sum(axis=0) @ precision
    frequency = turning / (2 * np.pi * (power(level).sum(axis=0) @ precision) + 1e-300)
    return Envelope(values.T, score, float(weights.sum()), edges, float(frequency))
