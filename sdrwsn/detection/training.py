"""What a frame's known symbols tell: carrier offsets, who is sending, the channel and the noise."""

from typing import NamedTuple

import numpy as np

from sdrwsn._types import Array
from sdrwsn.detection.offset_memory import OffsetMemory
from sdrwsn.phy.sync import offset_bank, offset_grid, peak_position, power
from sdrwsn.theory.updates import whitened_bound

_FALSE_PRESENCE = 1e-7
# Keeps the covariance invertible for noise-free input, 60 dB below each branch.
_LOADING = 1e-6
_MAX_NEWTON_STEPS = 6
_SETTLED_SIGMAS = 3.0


class Fit(NamedTuple):
    """Least squares on known symbols. `channel` and `residual` are whitened."""

    sent: Array
    """The known symbols, turned by the sources' offsets."""
    received: Array
    """The branches, with the radios' offsets removed."""
    channel: Array
    gram_inverse: Array
    whitener: Array
    colourer: Array
    residual: Array


class Training(NamedTuple):
    sources: Array
    """Indices of the sources heard. The rest is for these alone."""
    offsets: Array
    """Each source's and then each radio's, in cycles per symbol, about the middle symbol."""
    variances: Array
    """Zero for the strongest radio, which the others are measured against."""
    fit: Fit


class Trainer:
    """Learns from the `known` symbols, of shape (symbols, sources), that start each frame."""

    def __init__(self, known: Array, max_cfo: float) -> None:
        self._known = known.astype(complex)
        length, self._num_sources = known.shape
        self._radians = 2 * np.pi * (np.arange(length)[:, None] - (length - 1) / 2)
        self._spacing = 0.5 / length
        self._grid = offset_grid(max_cfo + self._spacing if max_cfo else 0, length)
        self._bank = offset_bank(self._known, self._grid)
        self.memory = OffsetMemory(self._num_sources)

    def train(self, received: Array, radio_of_branch: Array) -> Training | None:
        """`received` has shape (known symbols, branches). None if no source can be made out."""
        count = self._num_sources
        offsets, variances = np.zeros((2, count + radio_of_branch.max() + 1))
        if len(self._grid) > 1:
            offsets, variances = self._find_offsets(received, radio_of_branch)
        sources = np.arange(count)
        fit = self._fit(sources, offsets, received, radio_of_branch)
        strength = power(fit.channel).sum(axis=0) / fit.gram_inverse.diagonal().real
        chance = _FALSE_PRESENCE / len(self._grid)
        heard = strength > whitened_bound(chance, received.shape[1], len(received) - count) ** 2
        if not heard.any():
            return None
        if not heard.all():
            sources, silent = sources[heard], sources[~heard]
            offsets, variances = np.delete(offsets, silent), np.delete(variances, silent)
            fit = self._fit(sources, offsets, received, radio_of_branch)
        return Training(sources, offsets, variances, fit)

    def _find_offsets(self, received: Array, radio_of_branch: Array) -> tuple[Array, Array]:
        count, sources = self._num_sources, np.arange(self._num_sources)
        offsets, reference = self._coarse_offsets(received, radio_of_branch)
        variances = np.zeros_like(offsets)
        free = np.arange(len(offsets)) != count + reference
        for _ in range(_MAX_NEWTON_STEPS):
            fit = self._fit(sources, offsets, received, radio_of_branch)
            turns = turn_directions(fit, radio_of_branch)[free].reshape(len(offsets) - 1, -1)
            pull = (fit.residual * self._radians).T @ fit.sent.conj()
            information = 2 * np.sum(self._radians**2) * (turns.conj() @ turns.T).real
            covariance = np.linalg.inv(information + np.eye(len(turns)) / self._spacing**2)
            step = covariance @ (2 * turns.conj() @ pull.ravel()).imag
            offsets[free] += np.clip(step, -self._spacing, self._spacing)
            variances[free] = covariance.diagonal()
            if step @ information @ step < _SETTLED_SIGMAS**2 * len(step):
                break
        if len(offsets) == count + 1:  # With several radios, the reference keeps changing.
            self.memory.refine(offsets, variances)
        return offsets, variances

    def _fit(self, sources: Array, offsets: Array, received: Array, radio_of_branch: Array) -> Fit:
        turns = np.exp(1j * self._radians * offsets)
        sent = self._known[:, sources] * turns[:, : len(sources)]
        if len(offsets) > len(sources) + 1:
            received = received * turns[:, len(sources) + radio_of_branch].conj()
        gram_inverse = np.linalg.inv(sent.T @ sent.conj())
        channel = received.T @ sent.conj() @ gram_inverse
        residual = received - sent @ channel.T
        covariance = residual.T @ residual.conj() / (len(sent) - len(sources))
        covariance += np.diag(_LOADING * power(received).mean(axis=0))
        colourer = np.linalg.cholesky(covariance)
        whitener = np.linalg.inv(colourer)
        whitened = whitener @ channel
        return Fit(
            sent, received, whitened, gram_inverse, whitener, colourer, residual @ whitener.T
        )

    def _coarse_offsets(self, received: Array, radio_of_branch: Array) -> tuple[Array, int]:
        """Sources' and radios' offsets to within a bin, and which radio is the strongest."""
        num_radios = radio_of_branch.max() + 1
        found = [self._peaks(received[:, radio_of_branch == radio]) for radio in range(num_radios)]
        if num_radios == 1:
            return np.r_[found[0][0], 0.0], 0
        heard, clarity = np.array(found).transpose(1, 0, 2)
        reference = int(clarity.sum(axis=1).argmax())
        # Each radio's shift comes from the source that both it and the reference hear best.
        witnesses = np.minimum(clarity, clarity[reference]).argmax(axis=1)
        shifts = heard[np.arange(num_radios), witnesses] - heard[reference, witnesses]
        steady = received * np.exp(-1j * self._radians * shifts)[:, radio_of_branch]
        return np.r_[self._peaks(steady)[0], shifts], reference

    def _peaks(self, received: Array) -> tuple[Array, Array]:
        """Each source's offset, and the share of the power that stands out there.

        The strongest is taken first and removed, so that its sidelobes hide no weaker one.
        """
        offsets, shares = np.zeros((2, self._num_sources))
        waiting = list(range(self._num_sources))
        while waiting:
            energies = power(received).sum(axis=0)[:, None] + 1e-300
            spectra = (power(received.T @ self._bank) / energies).sum(axis=0)
            spectra = spectra.reshape(self._num_sources, -1)
            source = waiting.pop(int(spectra[waiting].max(axis=1).argmax()))
            offsets[source] = self._grid[0] + self._spacing * peak_position(spectra[source] ** 0.5)
            shares[source] = spectra[source].max()
            if waiting:
                word = self._known[:, [source]] * np.exp(1j * self._radians * offsets[source])
                received = received - word @ (word.conj().T @ received) / len(word)
        return offsets, shares


def turn_directions(fit: Fit, radio_of_branch: Array) -> Array:
    """The part of the whitened channel that turns with each source, and then with each radio."""
    by_source = fit.channel * np.eye(fit.channel.shape[1])[:, None]
    membership = radio_of_branch == np.arange(radio_of_branch.max() + 1)[:, None]
    by_radio = fit.whitener @ (membership[:, :, None] * (fit.colourer @ fit.channel))
    return np.concatenate([by_source, by_radio])
