"""Detecting one frame from all its copies: training first, then decision-directed."""

from typing import NamedTuple

import numpy as np

from sdrwsn._types import Array
from sdrwsn.detection import kernels
from sdrwsn.detection.linear import linear_detector
from sdrwsn.detection.tracker import TrackerChoice
from sdrwsn.detection.training import Trainer, Training, turn_directions
from sdrwsn.phy.layout import Layout
from sdrwsn.phy.sync import power

# Phase wander allowed for even with perfect oscillators, in radians squared per symbol.
_LEAST_WANDER = 1e-7


class Detection(NamedTuple):
    sources: Array
    """Indices of the sources heard. The rest is for these alone."""
    symbols: Array
    """Unbiased estimates of the data symbols, (symbols, sources)."""
    cfo: Array
    """In cycles per symbol."""
    channel: Array
    """The estimate at the end of the frame, (branches, sources)."""
    trace: Array
    """For each symbol: the whitened error's norm, the bound, and 1 for an update."""


class ChannelState(NamedTuple):
    """The truth during a frame's data, for each of some equal parts of it."""

    channel: Array
    """(parts, branches, sources), without the sources' carriers."""
    noise_covariance: Array
    carriers: Array
    """(symbols, sources)."""


class FrameDetector:
    """Detects frames given as (preamble + training + data, branches).

    `wander` is the phase noise to expect, in radians squared per symbol.
    """

    def __init__(
        self,
        layout: Layout,
        tracker: TrackerChoice,
        zero_forcing: bool,
        max_cfo: float,
        wander: float,
    ) -> None:
        self._layout = layout
        self._tracker = tracker
        self._zero_forcing = zero_forcing
        self._wander = wander + _LEAST_WANDER if max_cfo else 0.0
        self._trainer = Trainer(layout.known_symbols, max_cfo)
        self._num_known = len(layout.known_symbols)

    def detect(
        self, branches: Array, radio_of_branch: Array, truth: ChannelState | None = None
    ) -> Detection | None:
        """None if no source is heard. Branches that are all zero are left out."""
        known = branches[: self._num_known].astype(complex)
        levels = np.sqrt(power(known).mean(axis=0))
        live = np.flatnonzero(levels > 1e-30)
        if len(live) == 0:
            return None
        radios = np.unique(radio_of_branch[live], return_inverse=True)[1]
        training = self._trainer.train(known[:, live] / levels[live], radios)
        if training is None:
            return None
        data = branches[self._num_known :].take(live, axis=1)
        if truth:
            detection = self._detect_with_truth(data, live, training, truth)
        else:
            data *= (1 / levels[live]).astype(np.float32)
            detection = self._detect_and_track(data, radios, training)
            detection.channel[:] *= levels[live, None]
        channel = np.zeros((len(levels), len(training.sources)), np.complex64)
        channel[live] = detection.channel
        return detection._replace(channel=channel)

    def _detect_and_track(self, data: Array, radios: Array, training: Training) -> Detection:
        fit, preamble = training.fit, self._layout.preamble
        # The preamble helps with offsets and noise; the channel comes from the training alone.
        sent, received = fit.sent[preamble:], fit.received[preamble:]
        gram_inverse = np.linalg.inv(sent.T @ sent.conj())
        channel = fit.whitener @ (received.T @ sent.conj()) @ gram_inverse
        rule, h, p, state = self._tracker.start(
            channel, gram_inverse, self._num_known - len(training.sources)
        )
        strengths = power(turn_directions(fit, radios)).sum(axis=(1, 2))
        loops = self._loops(training.offsets, training.variances, strengths)
        source_loops, radio_loops = np.split(loops, [len(training.sources)])
        symbols, trace = kernels.detect_and_track(
            rule,
            h,
            p,
            state,
            data,
            fit.whitener.astype(np.complex64),
            fit.colourer.astype(np.complex64),
            0.0 if self._zero_forcing else 1.0,
            source_loops,
            radio_loops,
            radios,
        )
        last_turns = np.exp(1j * (loops[:, kernels.PHASE] - loops[:, kernels.RATE]))
        source_turns, radio_turns = np.split(last_turns, [len(training.sources)])
        turned = fit.colourer @ h * np.outer(radio_turns[radios], source_turns)
        cfo = source_loops[:, kernels.RATE] / (2 * np.pi)
        self._trainer.memory.remember(training.sources, cfo)
        return Detection(training.sources, symbols, cfo, turned, trace)

    def _loops(self, offsets: Array, variances: Array, strengths: Array) -> Array:
        """Carrier loops as they stand at the first data symbol. Zero variance holds one still."""
        since_fit = (self._layout.training + 1) / 2
        free = variances > 0
        loops = np.zeros((len(offsets), kernels.LOOP_SIZE))
        loops[:, kernels.RATE] = 2 * np.pi * offsets
        loops[:, kernels.PHASE] = np.pi * offsets * (self._num_known + 1)
        # Interference between sources makes the training's estimate worse than its bound.
        rate_variance = loops[:, kernels.RATE_VARIANCE] = 2 * (2 * np.pi) ** 2 * variances
        loops[:, kernels.COVARIANCE] = rate_variance * since_fit
        fit_variance = 1 / (1 + 2 * self._layout.training * strengths) + self._wander * since_fit
        loops[:, kernels.PHASE_VARIANCE] = free * fit_variance + rate_variance * since_fit**2
        loops[:, kernels.WANDER] = free * self._wander
        loops[:, kernels.STRENGTH] = strengths
        return loops

    def _detect_with_truth(
        self, data: Array, live: Array, training: Training, truth: ChannelState
    ) -> Detection:
        channel = truth.channel[:, live][:, :, training.sources]
        covariance = truth.noise_covariance[:, live][:, :, live]
        carriers = truth.carriers[:, training.sources]
        weights = linear_detector(channel, covariance, zero_forcing=self._zero_forcing).weights
        parts = np.array_split(data, len(weights))
        symbols = np.concatenate([part @ w.T for part, w in zip(parts, weights, strict=True)])
        return Detection(
            training.sources,
            symbols * carriers.conj(),
            training.offsets[: len(training.sources)],
            channel[-1] * carriers[-1],
            np.zeros((len(data), 3), np.float32),
        )
