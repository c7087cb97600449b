"""Causes that lie on the air, where no other way of reading the samples helps."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from sdrwsn._types import Array
from sdrwsn.config.flowgraph import Derived, Flowgraph
from sdrwsn.config.schema import ReceiverKeys
from sdrwsn.diagnosis.findings import Finding
from sdrwsn.diagnosis.trial import builtin_keys
from sdrwsn.emulator.trace import load_trace
from sdrwsn.phy.layout import Layout
from sdrwsn.scoring.result import Result
from sdrwsn.theory.error_rates import bit_error_rate

# The convolutional code's gain at a BER of 1e-4, and the 3 dB of its rate.
_CODING_GAIN_DB = 7.0
_PATH_LOSS_DB = -6.0  # A short trace of unit mean power can be a few dB below it.
_SPARE_DB = 4.0  # For fading, and for the estimate's own error.


def needed_snr_db(layout: Layout) -> float:
    """At which half the frames arrive, in steady noise."""
    most_ber = math.log(2) / layout.field_bits
    uncoded = (n / 2 for n in range(80) if bit_error_rate(layout.modulation, n / 2) < most_ber)
    return next(uncoded) - (_CODING_GAIN_DB if layout.coded else 0)


def emulated_snr_db(derived: Derived) -> float:
    """Of the strongest source at the destination, by the emulator's keys."""
    groups = derived.topology.groups
    return derived.flowgraph.channel.snr_db + max(
        derived.tx_powers_db[source] + derived.links[source, antenna].gain_db
        for source in groups["source"]
        for antenna in groups["destination"]
    )


def is_weak_by_its_keys(derived: Derived) -> bool:
    """Even if every branch were as good as a source's own, and nothing else were wrong."""
    layout = derived.layout
    best_db = emulated_snr_db(derived) + 10 * math.log10(layout.num_branches)
    gains = [
        link.gain_db for (sender, listener), link in derived.links.items() if sender != listener
    ]
    is_even = not layout.relay_groups or not any([*gains, *derived.tx_powers_db.values()])
    return is_even and best_db < needed_snr_db(layout)


def heard_snr_db(result: Result) -> float | None:
    """Of the strongest source, by its pilots, in the mean over the antennas."""
    by_source = [
        [link.snr_db for link in result.links if link.sender == source.name and link.snr_db]
        for source in result.sources
    ]
    return max((float(np.mean(each)) for each in by_source if each), default=None)


def weak(derived: Derived, result: Result, snr_db: float, *, emulated: bool) -> Finding:
    snr_db = round(snr_db, 1) + 0.0  # Never -0.0.
    needed_db, figures = needed_snr_db(derived.layout), {"snr_db": snr_db}
    text, reached_db = f"the signal is too weak: its SNR is {snr_db:.1f} dB", snr_db
    if derived.layout.num_branches == 1:
        text += f", and frames need about {needed_db:.0f} dB"
    elif (sinr_db := _sinr_db(result)) is not None:
        text += (
            f" from a source to an antenna, and {sinr_db:.1f} dB with all copies combined, "
            f"where frames need about {needed_db:.0f} dB"
        )
        reached_db = sinr_db
    else:
        text += " from a source to an antenna"
    if not emulated:
        return Finding("weak", text, figures, advice="raise the gains, or shorten the link")
    more_db = max(needed_db - reached_db, 0) + _SPARE_DB
    raised = min(math.ceil(derived.flowgraph.channel.snr_db + more_db), 100)
    return Finding("weak", text, figures, {"overrides": {"channel.snr_db": raised}})


def _sinr_db(result: Result) -> float | None:
    """Against decisions it would read high, so only where what was sent is known."""
    known = [s.sinr_db for s in result.sources if s.sinr_db is not None and s.ber is not None]
    return float(np.mean(known)) if known else None


def path_loss(derived: Derived) -> Finding | None:
    trace = load_trace(derived)
    if trace is None:
        return None
    if not trace.any():
        return Finding("trace", "channel.trace holds only zeros, so nothing is heard")
    gain_db = 10 * math.log10(np.mean(np.abs(trace / np.abs(trace).max()) ** 2))
    gain_db += 20 * math.log10(np.abs(trace).max())
    snr_db = derived.flowgraph.channel.snr_db + gain_db
    if gain_db > _PATH_LOSS_DB or snr_db > needed_snr_db(derived.layout) + _SPARE_DB:
        return None
    text = (
        f"the trace holds path loss: its mean gain is {gain_db:.1f} dB, which leaves an SNR of "
        f"{snr_db:.1f} dB"
    )
    figures = {"trace_gain_db": round(gain_db, 1), "snr_db": round(snr_db, 1)}
    return Finding("trace", text, figures, {"overrides": {"channel.normalise_trace": True}})


def kept_back(derived: Derived, result: Result) -> Finding | None:
    """A group of decoding relays that forwarded few frames, with no way round it."""
    topology, nodes = derived.topology, {node.name: node for node in result.nodes}
    heard = {link.sender for link in result.links if link.snr_db is not None}
    num_sent = result.frames_sent or 0
    for before, group in pairwise(topology.hop_names):
        if heard.intersection(topology.groups[before]):
            return None
        relays = [nodes.get(name) for name in topology.groups[group]]
        counts = [relay.frames_forwarded if relay else None for relay in relays]
        if None in counts or 2 * (forwarded := sum(filter(None, counts))) >= num_sent:
            continue
        damaged = sum(relay.frames_damaged or 0 for relay in relays if relay)
        text = (
            f"the decoding relays of {group} forwarded {forwarded} of {num_sent} frame(s), and "
            f"{damaged} failed their CRC; the destination hears nobody before them"
        )
        advice = f"strengthen the links from {before} to {group}, or use frame.code"
        figures: dict[str, float] = {"frames_forwarded": forwarded, "frames_damaged": damaged}
        return Finding("silent-relays", text, figures, advice=advice)
    return None


def lost_on_the_way(result: Result, num_missing: int) -> Finding | None:
    """Losses that the radios themselves counted, if they can account for half the missing."""
    late = max(result.nodes, key=lambda node: node.late_bursts, default=None)
    advice = "lower radio.sample_rate_hz, or free the host of other work"
    if late and 2 * late.late_bursts * len(result.sources) >= num_missing > 0:
        text = f"{late.name} handed {late.late_bursts} burst(s) to its radio too late to be sent"
        return Finding("late-bursts", text, {"late_bursts": late.late_bursts}, advice=advice)
    if 2 * result.gaps * len(result.sources) >= num_missing > 0:
        text = f"samples were lost: the destination's stream has {result.gaps} gap(s)"
        return Finding("lost-samples", text, {"gaps": result.gaps}, advice=advice)
    return None


def receiver_changes(derived: Derived, *, is_strong: bool) -> Iterator[Finding]:
    """Keys of `[receiver]` to try: the defaults, and for a strong signal the fastest tracker."""
    keys, usual = derived.receiver, ReceiverKeys()
    tried: list[tuple[dict[str, Any], str]] = []
    if not keys.remove_tones:
        tried.append(({"remove_tones": True}, "a steady tone covers the signal"))
    if keys.taps != usual.taps:
        tried.append(({"taps": usual.taps}, "the channel has echoes that the receiver leaves in"))
    if is_strong and keys.estimator != "sm-kalman" and derived.parts.estimator.is_builtin:
        tried.append(({"estimator": "sm-kalman"}, "the estimator does not follow the channel"))
    for changes, text in tried:
        overrides = {f"receiver.{key}": value for key, value in changes.items()}
        yield Finding("receiver", text, remedy={"overrides": overrides})


def own_classes(flowgraph: Flowgraph) -> list[Finding]:
    """Trials leave them out, so they are the cause if one works with no other change."""
    keys = builtin_keys(flowgraph)
    text = f"the frames are lost in a class of your own, in {' or '.join(keys)}"
    return [Finding("receiver", text, remedy={"overrides": keys})] if keys else []


def too_many_sources(layout: Layout) -> Finding | None:
    if layout.num_sources <= layout.num_branches:
        return None
    text = (
        f"{layout.num_sources} sources cannot be told apart on {layout.num_branches} branch(es), "
        "which is hops times antennas"
    )
    return Finding("receiver", text, advice="use more antennas, or more groups of relays")


def dropouts(result: Result, num_expected: int) -> Finding:
    """What is heard is delivered, but little is heard."""
    unheard = [source.name for source in result.sources if not source.frames_detected]
    text = (
        f"no signal for much of the time: {result.frames_detected} of {num_expected} frames were "
        f"heard at all{f', and none from {unheard[0]}' if unheard else ''}"
    )
    return Finding("dropouts", text, {"frames_heard": result.frames_detected})


def distorted(result: Result, snr_db: float, is_foreign: bool) -> Finding:
    """The last resort, for a strong signal: what is known, and no guess."""
    sinrs = [source.sinr_db for source in result.sources if source.sinr_db is not None]
    text = f"bursts are {snr_db:.0f} dB above the noise"
    figures = {"snr_db": round(snr_db, 1)}
    if not sinrs:
        return Finding("distortion", f"{text}, but the receiver makes no frame of them", figures)
    figures["sinr_db"] = sinr_db = round(float(np.mean(sinrs)), 1)
    if is_foreign and sinr_db > snr_db - _SPARE_DB:
        text = f"the flowgraph does not match the signal: its {text} and clean, but fail the CRC"
        return Finding("flowgraph", text, figures, advice="use the sender's [frame] table")
    text = f"the signal is distorted: its {text}, but its symbols have an SINR of {sinr_db} dB"
    return Finding("distortion", text, figures)


def no_signal(samples: Array, seconds: float) -> Finding:
    power = float(np.mean(np.abs(samples[np.isfinite(samples)].astype(complex)) ** 2))
    advice = "check the frequency, the antenna and the gain, and that the source is sending"
    if not power > 0:
        return Finding("no-signal", "no signal: every sample is zero", advice=advice)
    level_dbfs = round(10 * math.log10(power), 1)
    text = f"no signal: {seconds:.3g} s of samples hold no burst, at a level of {level_dbfs} dBFS"
    return Finding("no-signal", text, {"level_dbfs": level_dbfs}, advice=advice)
