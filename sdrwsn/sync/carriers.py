"""Carrier offsets from a frame's known symbols: each source's and then each radio's, in one array.

They are in cycles per symbol, with zero phase at the middle of the known symbols. `known` has
shape (symbols, sources), and `received` (symbols, branches).
"""

import math
from functools import lru_cache
from statistics import median

import numpy as np

from sdrwsn._types import Array
from sdrwsn.estimation.fit import fit, stacked
from sdrwsn.sync.correlator import offset_bank, peak_position, power

# The median of 15 frames outlasts a fade of 7, and that of fewer than 5 says little.
FRAMES_REMEMBERED, FRAMES_NEEDED = 15, 5
# Offsets that have agreed exactly must still leave a new one some weight.
LEAST_SPREAD = 1e-5
# An offset further than this from the past has really changed.
AGREEMENT_SIGMAS = 4.0
# Newton's method starts within a bin, and stops once its step is lost in the noise.
MAX_NEWTON_STEPS, SETTLED_SIGMAS = 6, 3.0
# Less than this share of a branch's energy is what rounding leaves of removing all of it.
_ROUNDING = 1e-12


def regression(
    offsets: Array, known: Array, received: Array, radio_of_branch: Array, lags: range
) -> tuple[Array, Array]:
    """The stacked symbols, turned by the sources' offsets, and the radios turned back.

    The rows end where the earliest tap would need a symbol that is not known.
    """
    count, rows = known.shape[1], slice(len(known) + lags.start)
    carriers = np.exp(1j * _ramp(len(known)) * offsets)
    sent = stacked(known * carriers[:, :count], lags)
    return sent[rows], (received * carriers.conj()[:, count + radio_of_branch])[rows]


def turn_directions(
    channel: Array, whitener: Array, radio_of_branch: Array, num_sources: int
) -> Array:
    """The part of the whitened channel that turns with each source, then each radio: a row each."""
    of_source = _membership(np.arange(channel.shape[1]) % num_sources)[:, None]
    parts = np.concatenate([channel * of_source, channel * _membership(radio_of_branch)[..., None]])
    return (whitener @ parts).reshape(len(parts), -1)


def refine_offsets(
    coarse: Array,
    reference: int,
    known: Array,
    received: Array,
    radio_of_branch: Array,
    lags: range,
) -> tuple[Array, Array]:
    """The likeliest offsets near `coarse`, and their variances. That at `reference` stays."""
    offsets, spacing = coarse.copy(), 0.5 / len(known)
    for _ in range(MAX_NEWTON_STEPS):
        now = fit(*regression(offsets, known, received, radio_of_branch, lags))
        ramp = _ramp(len(now.sent))
        directions = turn_directions(
            now.channel, now.noise.whitener, radio_of_branch, known.shape[1]
        )
        directions[reference] = 0
        drift = now.noise.whitener @ now.residual.T @ (ramp * now.sent).conj()
        gradient = 2 * (directions.conj() @ drift.ravel()).imag
        information = 2 * np.sum(ramp**2) * (directions @ directions.conj().T).real
        covariance = np.linalg.inv(information + np.eye(len(offsets)) / spacing**2)
        step = covariance @ gradient
        offsets += np.clip(step, -spacing, spacing)
        if step @ gradient < SETTLED_SIGMAS**2 * (len(offsets) - 1):
            break
    variances = covariance.diagonal().copy()
    variances[reference] = 0
    return offsets, variances


def remember(past: Array, offset: float) -> None:
    """`past` is one source's latest offsets, newest first, and NaN where there are none yet."""
    past[:] = [offset, *past[:-1]]


def steady_by_past(past: Array, offset: float, variance: float) -> tuple[float, float]:
    """One frame's estimate combined with the past, unless it contradicts it.

    Medians keep damaged frames from having any say.
    """
    offsets = [value for value in past.tolist() if not math.isnan(value)]
    if len(offsets) < FRAMES_NEEDED:
        return offset, variance
    usual = median(offsets)
    spread = (2 * median(abs(value - usual) for value in offsets) + LEAST_SPREAD) ** 2
    if (offset - usual) ** 2 > AGREEMENT_SIGMAS**2 * (spread + variance):
        return offset, variance
    trust = spread / (spread + variance)
    return usual + trust * (offset - usual), trust * variance


def coarse_offsets(
    known: Array, received: Array, radio_of_branch: Array, trials: Array, lags: range
) -> tuple[Array, int]:
    """To within a bin, and the place among them of the clearest radio, which is the reference."""
    # Each lag is one more look at the known symbols.
    received = stacked(received, range(1 - lags.stop, 1 - lags.start))
    radio_of_branch = np.tile(radio_of_branch, len(lags))
    if not radio_of_branch.any():
        return np.append(_peaks(known, received, trials)[0], 0), known.shape[1]
    by_radio = [_peaks(known, received[:, own], trials) for own in _membership(radio_of_branch)]
    heard, clarity = np.transpose(by_radio, (1, 0, 2))
    reference = int(clarity.sum(axis=1).argmax())
    # Each radio's shift comes from the source that both it and the reference hear best.
    best = np.minimum(clarity, clarity[reference]).argmax(axis=1)
    shifts = (heard - heard[reference])[np.arange(len(best)), best]
    of_sources, _ = _peaks(known, turned(received, -shifts[radio_of_branch]), trials)
    return np.r_[of_sources, shifts], known.shape[1] + reference


def _peaks(known: Array, received: Array, trials: Array) -> tuple[Array, Array]:
    """Each source's offset, and how clearly it stands out there.

    The strongest source is taken first and removed, so that its sidelobes hide no weaker one.
    """
    count, bank = known.shape[1], offset_bank(known, trials)
    offsets, clarity = np.zeros(count), np.full(count, np.nan)
    matches, energies = received.T @ bank, np.vecdot(received.T, received.T).real
    least, removed = _ROUNDING * energies + 1e-300, list[tuple[Array, Array]]()
    for _ in range(count):
        spectra = (1 / np.maximum(energies, least) @ power(matches)).reshape(count, -1)
        source = np.where(np.isnan(clarity), spectra.max(axis=1), -1).argmax()
        position = peak_position(np.sqrt(spectra[source]))
        offsets[source] = trials[0] + (trials[1] - trials[0]) * position
        clarity[source] = spectra[source].max()
        if np.isnan(clarity).any():
            word = turned(known[:, [source]], offsets[[source]])[:, 0]
            # From the sums, and not from `received`, which has many columns if it has many lags.
            along = word.conj() @ received - sum(np.vdot(word, w) * a for w, a in removed)
            along /= len(word)
            matches = matches - np.outer(along, word @ bank)
            energies = energies - len(word) * power(along)
            removed.append((word, along))
    return offsets, clarity


def _membership(owners: Array) -> Array:
    """For each owner, which entries are its own."""
    return np.arange(owners.max() + 1)[:, None] == owners


@lru_cache
def _ramp(length: int) -> Array:
    return 2 * np.pi * (np.arange(length)[:, None] - (length - 1) / 2)


def turned(columns: Array, offsets: Array) -> Array:
    return columns * np.exp(1j * _ramp(len(columns)) * offsets)
