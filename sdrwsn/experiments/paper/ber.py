"""Figure 13: bit errors with H_d estimated and the channels into the relays known."""

from functools import partial

import numpy as np

from sdrwsn._draws import noise_generator
from sdrwsn._types import Array
from sdrwsn.channel.relaying import Mixture
from sdrwsn.detection.linear import LinearDetector, linear_detector
from sdrwsn.experiments.paper.contenders import (
    BEACON_VARYING,
    PAPER_RLS,
    SM_NLMS_VARYING,
    Contender,
    family,
)
from sdrwsn.experiments.paper.model import (
    NUM_INPUTS,
    NUM_OUTPUTS,
    NUM_SOURCES,
    NUM_TRAINING,
    Assumptions,
    Packet,
    complex_normal,
    draw_packet,
)
from sdrwsn.experiments.paper.results import (
    Chart,
    Check,
    Claim,
    Panel,
    Section,
    Series,
    check,
    claim,
    worst,
)
from sdrwsn.experiments.paper.statistics import Estimate
from sdrwsn.experiments.paper.workers import Workers
from sdrwsn.phy.qpsk import qpsk_demodulate, qpsk_modulate

_SNRS_DB = range(0, 13, 3)
_NUM_PACKETS = 800
# The paper's packet.
_NUM_SYMBOLS = 1000
# Every 10 symbols takes about three times as long, and moves RLS's BER by under 1%.
_DETECTOR_REFRESH_SYMBOLS = 50
# The number that "about the BER" is held to.
_SIMILAR_BER_RATIO = 1.5
# A ratio's standard error leaves out each packet in turn, and must not then divide by zero.
_MIN_PACKETS_IN_ERROR = 4
# The paper names no step, so NLMS competes at whichever of these serves it best.
_NLMS = family("NLMS", 0.02, 0.07, 0.2)
LINE_UP = (SM_NLMS_VARYING, BEACON_VARYING, *_NLMS, PAPER_RLS)


def bit_errors(workers: Workers) -> Section:
    panel, claims = _measure(workers, "each relay sends its own training", own_training=True)
    other, other_claims = _measure(workers, "the sources' training, forwarded", own_training=False)
    title = "Figure 13. Bit error rate, with the other channels known"
    forwarded = "; ".join(
        f"{c.quantity}: {c.value:.2f}" for entry in other_claims for c in entry.checks
    )
    return Section(
        "Bit error rate",
        f"{len(workers.labels(_NUM_PACKETS))} packets of {_NUM_SYMBOLS} symbols at each SNR. Here "
        "the relays amplify and forward, noise included, over links of variance "
        f"{Assumptions.upstream_variance}. After {NUM_TRAINING} training symbols, the destination "
        "rebuilds their signals from its own decisions. Its linear MMSE detector allows for "
        f"forwarded noise, and is recomputed every {_DETECTOR_REFRESH_SYMBOLS} symbols. NLMS has "
        f"the best of {len(_NLMS)} steps. The verdicts use independent training from each "
        "transmitter, as the other figures do; SNRs with almost no errors are not judged.",
        claims,
        [Chart("figure-13", title, "SNR, dB", "bit error rate", [panel, other], logarithmic=True)],
        findings=[
            "The paper describes forwarded training. That has rank 2, so it cannot identify the "
            f"ten columns of the channel. With it the ratios are: {forwarded}."
        ],
    )


def _measure(workers: Workers, title: str, *, own_training: bool) -> tuple[Panel, list[Claim]]:
    trials = [partial(error_rates, snr_db=snr, own_training=own_training) for snr in _SNRS_DB]
    draws = np.stack([workers.gather(trial, _NUM_PACKETS) for trial in trials], axis=1)
    rates = {contender: draws[..., index] for index, contender in enumerate(LINE_UP)}
    nlms = min(_NLMS, key=lambda c: float(np.sqrt(rates[c].mean(axis=0)).sum()))
    series = [
        _series(str(c), rates[c], dashed=c.setting is not None)
        for c in (SM_NLMS_VARYING, BEACON_VARYING, nlms, PAPER_RLS)
    ]
    series.append(_series("channel known", draws[..., -1], dashed=True))

    def ratio(ours: Contender, theirs: Contender, most: float) -> Check:
        return _worst_ratio(f"{ours.family} over {theirs.family}", rates[ours], rates[theirs], most)

    claims = [
        claim(
            "sm-nlms-ber",
            "With the varying bound, SM-NLMS has about the BER of NLMS.",
            ratio(SM_NLMS_VARYING, nlms, _SIMILAR_BER_RATIO),
        ),
        claim(
            "beacon-ber",
            "With the varying bound, BEACON has about the BER of RLS.",
            ratio(BEACON_VARYING, PAPER_RLS, _SIMILAR_BER_RATIO),
        ),
        claim(
            "beacon-ber-below-sm-nlms",
            "BEACON makes fewer bit errors than SM-NLMS.",
            ratio(BEACON_VARYING, SM_NLMS_VARYING, 1),
        ),
    ]
    return Panel(series, title), claims


def detector_for(channel: Array, upstream: Mixture, noise_variance: float) -> LinearDetector:
    """The MMSE detector of the sources' symbols, for H_d of shape (..., outputs, inputs)."""
    heard = upstream.through(channel)
    return linear_detector(heard.from_sources, heard.noise_covariance(noise_variance))


def error_rates(label: str, snr_db: float, *, own_training: bool) -> Array:
    """One packet's BER for each of `LINE_UP`, and last for the true channel."""
    assumed = Assumptions(snr_db=snr_db, regressors="rebuilt")
    packet = draw_packet(label, assumed, _NUM_SYMBOLS)
    estimators = [contender.build(packet, assumed) for contender in LINE_UP]
    training = packet.sent[:NUM_TRAINING], packet.received[:NUM_TRAINING]
    if own_training:
        training = _own_training(label, packet)
    for estimator in estimators:
        estimator.update(*training)
    true_bits = qpsk_demodulate(packet.sent[:, -NUM_SOURCES:])
    errors = np.zeros(len(LINE_UP) + 1)
    for start in range(NUM_TRAINING, _NUM_SYMBOLS, _DETECTOR_REFRESH_SYMBOLS):
        part = slice(start, start + _DETECTOR_REFRESH_SYMBOLS)
        channels = np.array([*(estimator.channel for estimator in estimators), packet.channel])
        weights = detector_for(channels, packet.upstream, packet.noise_variance).weights
        bits = qpsk_demodulate(packet.received[part] @ weights.mT)
        errors += (bits != true_bits[part]).sum(axis=(1, 2))
        rebuilt = qpsk_modulate(bits[:-1]) @ packet.upstream.from_sources.T
        for estimator, sent in zip(estimators, rebuilt, strict=True):
            estimator.update(sent, packet.received[part])
    return errors / true_bits[NUM_TRAINING:].size


def _own_training(label: str, packet: Packet) -> tuple[Array, Array]:
    rng = noise_generator(f"{label}/training")
    sent = qpsk_modulate(rng.integers(2, size=(NUM_TRAINING, 2 * NUM_INPUTS)))
    noise = np.sqrt(packet.noise_variance) * complex_normal(rng, NUM_TRAINING, NUM_OUTPUTS)
    return sent, sent @ packet.channel.T + noise


def _series(label: str, rates: Array, *, dashed: bool) -> Series:
    return Series.of(label, _SNRS_DB, map(Estimate.mean, rates.T), dashed=dashed)


def _worst_ratio(names: str, rates: Array, others: Array, most: float) -> Check:
    return worst(
        check(
            f"BER of {names}, worst at {snr} dB",
            Estimate.mean(ours) / Estimate.mean(theirs),
            high=most,
        )
        for snr, ours, theirs in zip(_SNRS_DB, rates.T, others.T, strict=True)
        if np.count_nonzero(theirs) >= _MIN_PACKETS_IN_ERROR
    )
