"""What a frame's known symbols tell: carrier offsets, who is sending, the channel and the noise."""

from typing import NamedTuple

import numpy as np

from sdrwsn._types import Array
from sdrwsn.detection.offset_memory import OffsetMemory
from sdrwsn.phy.sync import offset_bank, offset_grid, peak_position
from sdrwsn.theory.updates import whitened_bound

_FALSE_PRESENCE = 1e-7
# Keeps the covariance invertible for noise-free input, 60 dB below each branch.
_LOADING = 1e-6


class Fit(NamedTuple):
    """Least squares on known symbols, with the noise whitened."""

    channel: Array
    gram_inverse: Array
    whitener: Array
    colourer: Array
    residual: Array


class Training(NamedTuple):
    """Offsets are in cycles per symbol, with zero phase at the middle of the known symbols."""

    sources: Array
    """Indices of the sources heard. The rest is for these alone."""
    source_offsets: Array
    radio_offsets: Array
    source_offset_variances: Array
    radio_offset_variances: Array
    """Zero for the strongest radio, which the others are measured against."""
    sent: Array
    """The known symbols, turned by the sources' offsets."""
    received: Array
    """The branches, with the radios' offsets removed."""
    fit: Fit


def fit_known(sent: Array, received: Array) -> Fit:
    gram_inverse = np.linalg.inv(sent.T @ sent.conj())
    channel = received.T @ sent.conj() @ gram_inverse
    residual = received - sent @ channel.T
    covariance = residual.T @ residual.conj() / (len(sent) - sent.shape[1])
    covariance += np.diag(_LOADING * _power(received).mean(axis=0))
    colourer = np.linalg.cholesky(covariance)
    whitener = np.linalg.inv(colourer)
    return Fit(whitener @ channel, gram_inverse, whitener, colourer, residual @ whitener.T)


class Trainer:
    """Learns from the `known` symbols, of shape (symbols, sources), that start each frame."""

    def __init__(self, known: Array, max_cfo: float) -> None:
        self._known = known.astype(complex)
        length, num_sources = known.shape
        self._times = np.arange(length)[:, None] - (length - 1) / 2
        self._spacing = 0.5 / length
        self._offsets = offset_grid(max_cfo + self._spacing if max_cfo else 0, length)
        self._bank = offset_bank(self._known, self._offsets)
        self._shape = (num_sources, len(self._offsets))
        self.memory = OffsetMemory(num_sources)

    def train(self, received: Array, radio_of_branch: Array) -> Training | None:
        """`received` has shape (known symbols, branches). None if no source can be made out."""
        membership = radio_of_branch[:, None] == np.arange(radio_of_branch.max() + 1)
        sources = np.arange(self._shape[0])
        source_offsets, radio_offsets = np.zeros(len(sources)), np.zeros(membership.shape[1])
        source_variances, radio_variances = source_offsets.copy(), radio_offsets.copy()
        steady = received

        def refit() -> tuple[Array, Fit]:
            sent = self._known[:, sources] * self._turns(source_offsets[sources])
            return sent, fit_known(sent, steady)

        if len(self._offsets) > 1:
            if len(radio_offsets) > 1:
                reference, radio_offsets = self._coarse_radio_offsets(received, membership)
                steady = received * self._turns(-radio_offsets)[:, radio_of_branch]
            source_offsets = self._coarse_source_offsets(steady)
            for _ in range(3 if len(radio_offsets) > 1 else 0):
                source_offsets += self._source_step(*refit())[0]
                step, radio_variances = self._radio_step(*refit(), membership)
                radio_offsets += step - step[reference]
                source_offsets += step[reference]
                radio_variances[reference] = 0
                steady = received * self._turns(-radio_offsets)[:, radio_of_branch]
            step, source_variances = self._source_step(*refit())
            source_offsets += step
            if len(radio_offsets) == 1:
                self.memory.refine(source_offsets, source_variances)

        sent, fit = refit()
        strength = _power(fit.channel).sum(axis=0) / fit.gram_inverse.diagonal().real
        chance = _FALSE_PRESENCE / len(self._offsets)
        heard = strength > whitened_bound(chance, received.shape[1], len(sent) - len(sources)) ** 2
        if not heard.any():
            return None
        if not heard.all():
            sources = sources[heard]
            sent, fit = refit()
        return Training(
            sources,
            source_offsets[sources],
            radio_offsets,
            source_variances[sources],
            radio_variances,
            sent,
            steady,
            fit,
        )

    def _turns(self, offsets: Array) -> Array:
        return np.exp(2j * np.pi * self._times * offsets)

    def _spectra(self, received: Array) -> Array:
        """The share of each branch explained by each source at each trial offset."""
        shares = _power(received.T @ self._bank) / (_power(received).sum(axis=0)[:, None] + 1e-300)
        return shares.reshape(-1, *self._shape)

    def _coarse_source_offsets(self, received: Array) -> Array:
        """Strongest first, each removed in turn, so that its sidelobes hide no weaker one."""
        offsets = np.zeros(self._shape[0])
        waiting = list(range(self._shape[0]))
        while waiting:
            spectra = self._spectra(received).sum(axis=0)
            source = waiting.pop(int(spectra[waiting].max(axis=1).argmax()))
            position = peak_position(np.sqrt(spectra[source]))
            offsets[source] = self._offsets[0] + self._spacing * position
            if waiting:
                word = self._known[:, [source]] * self._turns(offsets[source])
                received = received - word @ (word.conj().T @ received) / len(word)
        return offsets

    def _coarse_radio_offsets(self, received: Array, membership: Array) -> tuple[int, Array]:
        """The strongest radio, and how far each radio's spectra are shifted from its."""
        spectra = np.tensordot(membership.T, self._spectra(received), axes=1)
        reference = int(spectra.max(axis=2).sum(axis=1).argmax())
        shifts = [
            peak_position(sum(map(np.convolve, radio, spectra[reference, :, ::-1]), np.zeros(1)))
            for radio in spectra
        ]
        return reference, (np.array(shifts) - shifts[reference]) * self._spacing

    def _source_step(self, sent: Array, fit: Fit) -> tuple[Array, Array]:
        pull = (fit.residual @ fit.channel.conj() * sent.conj()).imag
        return self._newton(pull, _power(fit.channel).sum(axis=0))

    def _radio_step(self, sent: Array, fit: Fit, membership: Array) -> tuple[Array, Array]:
        channel = fit.colourer @ fit.channel
        pull = (fit.residual @ fit.whitener.conj() * (sent @ channel.T).conj()).imag @ membership
        return self._newton(pull, radio_strengths(fit.whitener, channel, membership))

    def _newton(self, pull: Array, strength: Array) -> tuple[Array, Array]:
        """A Gauss-Newton step in frequency and its variance, from each symbol's pull on phase."""
        radians = 2 * np.pi * self._times[:, 0]
        information = 2 * (radians @ radians) * strength + self._spacing**-2
        step = 2 * radians @ pull / information
        return np.clip(step, -self._spacing, self._spacing), 1 / information


def radio_strengths(whitener: Array, channel: Array, membership: Array) -> Array:
    """The whitened signal energy per symbol that comes through each radio's branches."""
    return _power(whitener @ (membership.T[:, :, None] * channel)).sum(axis=(1, 2))


def _power(values: Array) -> Array:
    return values.real**2 + values.imag**2
