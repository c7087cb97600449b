"""Whole frames: who is sending, the start that the known symbols give, and each pass."""

import math
from typing import NamedTuple

import numpy as np

from sdrwsn._jit import inlined, kernel, part
from sdrwsn._types import Array
from sdrwsn.detection.kernels.algebra import energies, inverse, product
from sdrwsn.detection.kernels.carriers import PHASE, RATE, start_loops
from sdrwsn.detection.kernels.fitting import Fit, fit, least_squares, turn_directions, whitening
from sdrwsn.detection.kernels.offsets import find_offsets, fit_at, remember, steady_by_past
from sdrwsn.detection.kernels.tracking import Output, Tracker, track, whitened
from sdrwsn.estimation.kernels import GAMMA, H_ENERGY


class Setup(NamedTuple):
    known: Array
    bank: Array
    """Each source's known symbols at each trial offset."""
    preamble: int
    radio_of_branch: Array
    presence: Array
    """For each number of live branches, the strength at which a source counts as heard."""
    bounds: Array
    """The first bound, for each pass, number of live branches and number of sources heard."""
    rule: int
    state: Array
    shrinks: bool
    detector: int
    passes: int
    wander: float
    past_offsets: Array


class Training(NamedTuple):
    live: Array
    levels: Array
    radio_of_branch: Array
    sources: Array
    """Those heard. Offsets and fit are for these, and for the live branches at unit power."""
    offsets: Array
    variances: Array
    fit: Fit


@kernel
def detect_frames(
    setup: Setup, frames: Array, outputs: Output, heard: Array, cfo: Array, channels: Array
) -> None:
    """`frames` has shape (frames, known and data symbols, branches). The rest start as zeros."""
    for index in range(len(frames)):
        training = train(setup, frames[index])
        if len(training.sources):
            output = Output(
                outputs.symbols[index],
                outputs.llr[index],
                outputs.error_norm[index],
                outputs.bound[index],
                outputs.updated[index],
            )
            _detect(setup, training, frames[index], output, cfo[index], channels[index])
            for source in training.sources:
                heard[index, source] = True
                remember(setup.past_offsets[source], cfo[index, source])


@kernel
def train(setup: Setup, frame: Array) -> Training:
    """Branches that are all zero are left out."""
    count, length = setup.known.shape
    received = np.empty((frame.shape[1], length), np.complex128)
    live, radios = np.empty(len(received), np.int64), np.empty(len(received), np.int64)
    levels, numbers = np.empty(len(received)), np.full(len(received), -1)
    num_live = num_radios = len(received) * 0  # A literal would compile each callee twice.
    for branch in range(len(received)):
        for n in range(length):
            received[num_live, n] = frame[n, branch]
        level = math.sqrt(energies(received[num_live : num_live + 1])[0] / length)
        if 1e-30 < level < math.inf:
            for n in range(length):
                received[num_live, n] *= 1 / level
            radio = setup.radio_of_branch[branch]
            if numbers[radio] < 0:
                numbers[radio], num_radios = num_radios, num_radios + 1
            live[num_live], levels[num_live], radios[num_live] = branch, level, numbers[radio]
            num_live += 1
    received, radios = received[:num_live], radios[:num_live]

    offsets, variances = np.zeros(count + max(num_radios, 1)), np.zeros(count + max(num_radios, 1))
    if len(setup.bank) > count and num_live:
        offsets, variances = find_offsets(setup.known, setup.bank, received, radios, num_radios)
        for source in range(count * (num_radios == 1)):  # With several, the reference changes.
            past = setup.past_offsets[source]
            offsets[source], variances[source] = steady_by_past(
                past, offsets[source], variances[source]
            )
    sources = np.arange(count)
    found = fit_at(setup.known, sources, offsets, received, radios)

    strengths, kept = (
        energies(turn_directions(found.channel, found.whitener, radios, num_radios)),
        0,
    )
    for index in range(len(offsets)):
        if index < count:
            if strengths[index] <= setup.presence[num_live] * found.gram_inverse[index, index].real:
                continue
            sources[kept] = index
        offsets[kept], variances[kept], kept = offsets[index], variances[index], kept + 1
    sources = sources[: count - len(offsets) + kept]
    if 0 < len(sources) < count:
        found = fit_at(setup.known, sources, offsets[:kept], received, radios)
    return Training(
        live[:num_live], levels[:num_live], radios, sources, offsets[:kept], variances[:kept], found
    )


@inlined
def _detect(
    setup: Setup, training: Training, frame: Array, output: Output, cfo: Array, final: Array
) -> None:
    live, levels, radios, sources, offsets, variances, known = training
    num_known, num_radios = setup.known.shape[1], len(offsets) - len(sources)
    data = np.empty((len(frame) - num_known, len(live)), np.complex64)
    for row in range(len(live)):
        scale = np.float32(1 / levels[row])
        for n in range(len(data)):
            value = frame[num_known + n, live[row]]
            data[n, row] = complex(value.real * scale, value.imag * scale)

    # The preamble helps with offsets and noise; the channel comes from the training alone.
    sent, received = (
        known.sent[:, setup.preamble :].copy(),
        known.received[:, setup.preamble :].copy(),
    )
    channel, gram_inverse = least_squares(sent, received)
    whitener, colourer = known.whitener, known.colourer
    strengths = energies(turn_directions(channel, whitener, radios, num_radios))
    for done in range(setup.passes):
        last = done == setup.passes - 1
        bound = setup.bounds[done, len(live), len(sources)]
        tracker = _start_tracker(setup, product(whitener, channel), gram_inverse, bound)
        loops = start_loops(offsets, variances, strengths, num_known, sent.shape[1], setup.wander)
        kept = np.empty((len(sources) + 2 * len(live), 0 if last else len(data)), np.complex128)
        branches = data if num_radios > 1 else whitened(data, whitener)
        track(
            tracker,
            setup.detector,
            branches,
            whitener,
            colourer,
            loops,
            radios,
            sources,
            output,
            kept,
        )
        if not last:
            channel, whitener, colourer = _refit(known, channel, kept)

    for column in range(len(sources)):
        cfo[sources[column]] = loops[column, RATE] / (2 * math.pi)
        for row in range(len(live)):
            radio, value = len(sources) + radios[row], 0j
            for other in range(row + 1):
                value += colourer[row, other] * tracker.h[other, column]
            phase = (
                loops[column, PHASE]
                - loops[column, RATE]
                + loops[radio, PHASE]
                - loops[radio, RATE]
            )
            final[live[row], sources[column]] = (
                value * levels[row] * complex(math.cos(phase), math.sin(phase))
            )


@part
def _start_tracker(setup: Setup, channel: Array, gram_inverse: Array, bound: float) -> Tracker:
    if setup.shrinks:
        channel = shrunk(channel, gram_inverse)
    state = setup.state.copy()
    state[GAMMA], state[H_ENERGY] = bound, energies(channel).sum()
    return Tracker(
        setup.rule, channel.astype(np.complex64), gram_inverse.astype(np.complex64), state
    )


@kernel
def shrunk(channel: Array, gram_inverse: Array) -> Array:
    """The MMSE estimate, for a prior of the whitened fit's own power, less the noise's share."""
    gram = inverse(gram_inverse)
    loaded = gram.copy()
    for source in range(len(gram)):
        power = 0.0
        for row in range(len(channel)):
            power += abs(channel[row, source]) ** 2 / len(channel)
        loaded[source, source] += 1 / max(power - gram_inverse[source, source].real, 1e-6)
    return product(product(channel, gram), inverse(loaded))


@part
def _refit(known: Fit, trained: Array, kept: Array) -> tuple[Array, Array, Array]:
    """Channel, whitener and colourer from the whole frame, with a pass's decisions taken as known.

    If the tracker did better than any one matrix can, the channel moved. It is then tracked from
    the training again, and only the noise is measured anew, from the tracker's errors.
    """
    num_sources, size = len(known.sent), len(known.received)
    sent = _joined(known.sent, kept[:num_sources])
    branches = product(known.colourer, kept[num_sources : num_sources + size])
    whole = fit(sent, _joined(known.received, branches))
    errors = _joined(known.residual, product(known.colourer, kept[num_sources + size :]))
    still_energy = energies(product(known.whitener, whole.residual)).sum()
    if still_energy <= energies(product(known.whitener, errors)).sum():
        return whole.channel, whole.whitener, whole.colourer
    whitener, colourer = whitening(errors, errors.shape[1] - num_sources)
    return trained, whitener, colourer


@part
def _joined(first: Array, second: Array) -> Array:
    rows = np.empty((len(first), first.shape[1] + second.shape[1]), np.complex128)
    for row in range(len(rows)):
        for n in range(rows.shape[1]):
            rows[row, n] = first[row, n] if n < first.shape[1] else second[row, n - first.shape[1]]
    return rows
