"""Carrier offsets from a frame's known symbols: each source's and then each radio's, in one array.

They are in cycles per symbol, with zero phase at the middle of the known symbols. `known` has
shape (symbols, sources), and `received` (symbols, branches).
"""

import numpy as np

from sdrwsn._types import Array
from sdrwsn.estimation.fit import Fit, fit
from sdrwsn.sync.correlator import offset_bank, peak_position, power

# The median of 15 frames outlasts a fade of 7, and that of fewer than 5 says little.
FRAMES_REMEMBERED, FRAMES_NEEDED = 15, 5
# Offsets that have agreed exactly must still leave a new one some weight.
LEAST_SPREAD = 1e-5
# An offset further than this from the past has really changed.
AGREEMENT_SIGMAS = 4.0
# Newton's method starts within a bin, and stops once its step is lost in the noise.
MAX_NEWTON_STEPS, SETTLED_SIGMAS = 6, 3.0


def fit_at(offsets: Array, known: Array, received: Array, radio_of_branch: Array) -> Fit:
    """Least squares, with the sources turned by their offsets and the radios turned back."""
    of_sources, of_radios = np.split(offsets, [known.shape[1]])
    return fit(_turned(known, of_sources), _turned(received, -of_radios[radio_of_branch]))


def turn_directions(channel: Array, whitener: Array, radio_of_branch: Array) -> Array:
    """The part of the whitened channel that turns with each source, then each radio: a row each."""
    parts = [channel * own for own in np.eye(channel.shape[1])]
    parts += [channel * own[:, None] for own in _membership(radio_of_branch)]
    return (whitener @ parts).reshape(len(parts), -1)


def find_offsets(
    known: Array, received: Array, radio_of_branch: Array, trials: Array
) -> tuple[Array, Array]:
    """The likeliest offsets and their variances. The clearest radio is the reference, at zero."""
    offsets, reference = _coarse_offsets(known, received, radio_of_branch, trials)
    spacing, ramp = trials[1] - trials[0], _ramp(len(known))
    for _ in range(MAX_NEWTON_STEPS):
        now = fit_at(offsets, known, received, radio_of_branch)
        directions = turn_directions(now.channel, now.noise.whitener, radio_of_branch)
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
    past = past[~np.isnan(past)]
    if len(past) < FRAMES_NEEDED:
        return offset, variance
    usual = float(np.median(past))
    spread = (2 * float(np.median(abs(past - usual))) + LEAST_SPREAD) ** 2
    if (offset - usual) ** 2 > AGREEMENT_SIGMAS**2 * (spread + variance):
        return offset, variance
    trust = spread / (spread + variance)
    return usual + trust * (offset - usual), trust * variance


def _coarse_offsets(
    known: Array, received: Array, radio_of_branch: Array, trials: Array
) -> tuple[Array, int]:
    """To within a bin, and the place of the reference among them."""
    by_radio = [_peaks(known, received[:, own], trials) for own in _membership(radio_of_branch)]
    heard, clarity = np.transpose(by_radio, (1, 0, 2))
    reference = int(clarity.sum(axis=1).argmax())
    # Each radio's shift comes from the source that both it and the reference hear best.
    best = np.minimum(clarity, clarity[reference]).argmax(axis=1)
    shifts = (heard - heard[reference])[np.arange(len(best)), best]
    of_sources, _ = _peaks(known, _turned(received, -shifts[radio_of_branch]), trials)
    return np.r_[of_sources, shifts], known.shape[1] + reference


def _peaks(known: Array, received: Array, trials: Array) -> tuple[Array, Array]:
    """Each source's offset, and how clearly it stands out there.

    The strongest source is taken first and removed, so that its sidelobes hide no weaker one.
    """
    count, bank = known.shape[1], offset_bank(known, trials)
    offsets, clarity = np.zeros(count), np.full(count, np.nan)
    for _ in range(count):
        shares = power(received.T @ bank) / (power(received).sum(axis=0)[:, None] + 1e-300)
        spectra = shares.sum(axis=0).reshape(count, -1)
        source = np.where(np.isnan(clarity), spectra.max(axis=1), -1).argmax()
        position = peak_position(np.sqrt(spectra[source]))
        offsets[source] = trials[0] + (trials[1] - trials[0]) * position
        clarity[source] = spectra[source].max()
        word = _turned(known[:, [source]], offsets[[source]])
        received = received - word @ word.conj().T @ received / len(word)
    return offsets, clarity


def _membership(radio_of_branch: Array) -> Array:
    """For each radio, which branches are its own."""
    return np.arange(radio_of_branch.max() + 1)[:, None] == radio_of_branch


def _ramp(length: int) -> Array:
    return 2 * np.pi * (np.arange(length)[:, None] - (length - 1) / 2)


def _turned(columns: Array, offsets: Array) -> Array:
    return columns * np.exp(1j * _ramp(len(columns)) * offsets)
