"""Error rates at full length, against their targets. Exits with status 1 if one is missed."""

import argparse
import math
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import decoding
import fast_fading
import interference
import modulations
import off_air
import relays
import tutorial
from scipy.optimize import brentq

import sdrwsn

AT_4_DB = {"channel.snr_db": 4}
BEST = {"receiver.detector": "ml", "receiver.passes": 2}
EXAMPLES = Path(__file__).parents[1] / "examples"
FAST_NLMS = {"channel.doppler": 3e-4, "channel.snr_db": 6, "receiver.estimator_options.step": 0.05}
BURST = {"network.sync": "burst", "nodes.source.exact_ppm": 25, "nodes.destination.exact_ppm": -25}
ECHO = {"channel.delays_s": [0, 2e-6], "channel.powers_db": [0, -3], "channel.snr_db": 30}
CHANNELS = {
    "three taps": AT_4_DB,
    "three taps, 1-1-1": {"network": {"relays": [1]}},
    "etu": AT_4_DB | {"channel.delays_s": [], "channel.powers_db": [], "channel.profile": "etu"},
}
KNOWN_THREE_TAPS_BER = 1.07e-3  # Linear MMSE with the true channel, from its mean over frequency.
RECEIVERS = {
    "one tap": {"receiver.taps": 1},
    "ls": {"receiver.estimator": "ls"},
    "beacon": {},
    "two passes": {"receiver.passes": 2},
    "perfect": {"receiver.estimator": "perfect"},
}
LAST_GROUP_ONLY = {
    "network": {"relays": [2, 2], "relay_gain": "auto"},
    "channel.snr_db": 30,
    "channel.fading": "block",
    "channel.links": [
        {"from": n, "to": "destination", "gain_db": -200} for n in ("source", "relay-1")
    ],
}
SAME_LATENCY = {"radio.tx_latency_samples": 53.4, "radio.rx_latency_samples": 31.0}
DIFFERENT_LATENCIES = SAME_LATENCY | {
    "nodes.relay-1-1": {"tx_latency_samples": 10.2, "rx_latency_samples": 70.7},
    "nodes.relay-1-2": {"tx_latency_samples": 96.0, "rx_latency_samples": 45.3},
    "nodes.relay-2-2": {"tx_latency_samples": 66.6, "rx_latency_samples": 88.1},
    "nodes.destination": {"rx_latency_samples": 120.5},
}
LATENCIES = {
    "none": {},
    "uncorrected": DIFFERENT_LATENCIES | {"radio.tx_advance_samples": 0},
    "same": SAME_LATENCY,
    "different": DIFFERENT_LATENCIES,
}
RUNS = {
    **{
        f"{sync}, latency {name}": ("direct", 100, LAST_GROUP_ONLY | keys | {"network.sync": sync})
        for sync in ("shared", "beacon")
        for name, keys in LATENCIES.items()
    },
    "beacon sync": ("three-hop", 10_000, AT_4_DB | {"network.sync": "beacon", "radio.ppm": 2.5}),
    "ideal, 3.5 dB": ("three-hop", 2000, {"channel.snr_db": 3.5}),
    "perfect": ("three-hop", 2000, AT_4_DB | {"receiver.estimator": "perfect"}),
    "beacon": ("three-hop", 2000, AT_4_DB),
    "sm-nlms": ("three-hop", 2000, AT_4_DB | {"receiver.estimator": "sm-nlms"}),
    "ml, two passes": ("three-hop", 2000, AT_4_DB | BEST),
    "coded": ("three-hop", 2000, AT_4_DB | BEST | {"frame.code": "convolutional"}),
    "source_cfo": ("three-hop", 2000, AT_4_DB | {"channel.source_cfo": 0.02}),
    "fading beacon": ("fading", 2000, {}),
    "fading sm-nlms": ("fading", 2000, {"receiver.estimator": "sm-nlms"}),
    "fading ls": ("fading", 2000, {"receiver.estimator": "ls"}),
    "fading nlms": ("fading", 2000, {"receiver.estimator": "nlms"}),
    "fading rls": ("fading", 2000, {"receiver.estimator": "rls", "receiver.forgetting": 0.99}),
    "fading varying": ("fading", 2000, {"receiver.bound": "varying"}),
    "ls": ("three-hop", 2000, AT_4_DB | {"receiver.estimator": "ls"}),
    "one tap": ("three-hop", 2000, AT_4_DB | {"receiver.taps": 1}),
    "fading one tap": ("fading", 2000, {"receiver.taps": 1}),
    "echo": ("direct", 150, ECHO),
    "echo, one tap": ("direct", 150, ECHO | {"receiver.taps": 1}),
    **{
        f"{channel}, {receiver}": ("multipath", 500, CHANNELS[channel] | RECEIVERS[receiver])
        for channel in CHANNELS
        for receiver in RECEIVERS
    },
    "from zero": ("three-hop", 2000, AT_4_DB | {"receiver.start": "zero"}),
    "built-in nlms": ("fading", 200, FAST_NLMS | {"receiver.estimator": "nlms"}),
    "own nlms": ("fading", 200, FAST_NLMS | {"receiver.estimator": f"{EXAMPLES}/nlms.py:Nlms"}),
    "direct": ("direct", 2000, {}),
    "burst relay": (
        "direct",
        2000,
        BURST | {"network.relays": [1], "nodes.relay.exact_ppm": -25, "channel.snr_db": 20},
    ),
    **{
        f"burst {snr} dB": ("direct", 4000, BURST | {"channel.snr_db": snr}) for snr in (10, 11, 12)
    },
    **fast_fading.RUNS,
}


def qpsk_ber(snr_db):
    return math.erfc(math.sqrt(10 ** (snr_db / 10) / 2)) / 2


def loss_db(snr_db, ber):
    """How much less SNR ideal coherent QPSK needs for the same BER."""
    return snr_db - brentq(lambda trial: qpsk_ber(trial) - ber, -10, 20)


def checks(results):
    """Each is a name, the measured value, and the lowest and highest allowed."""
    yield "perfect: BER", results["perfect"].ber, 0.75 * 2.02e-3, 1.25 * 2.02e-3
    for name, ber, rate in [
        ("beacon", 5e-3, 0.15),
        ("sm-nlms", 5e-3, 0.15),
        ("source_cfo", 7e-3, 0.2),
        ("fading beacon", 3e-4, 0.35),
        ("fading sm-nlms", 3e-4, 0.35),
        ("fading varying", 3 * results["fading beacon"].ber, 0.35),
        ("fading nlms", 3e-4, 1),
        ("fading rls", 3e-4, 1),
        ("from zero", 7e-3, 0.15),
    ]:
        yield f"{name}: BER", results[name].ber, 0, ber
        yield f"{name}: update rate", results[name].update_rate, 0, rate
    yield "ml, two passes: BER", results["ml, two passes"].ber, 0, 1.8e-3
    yield "coded: delivered", results["coded"].frames_ok / 4000, 0.95, 1
    yield "fading ls: BER", results["fading ls"].ber, results["fading beacon"].ber, 1
    yield "ls: BER", results["ls"].ber, 0, 5e-3
    errors = results["own nlms"].bit_errors / results["built-in nlms"].bit_errors
    yield "a user's NLMS: errors over the built-in one's", errors, 0.7, 1.4
    yield "direct: loss, dB", loss_db(10, results["direct"].ber), -0.5, 0.5

    yield from multipath_checks(results)
    for sync in ("shared", "beacon"):
        ideal, uncorrected, *late = (results[f"{sync}, latency {n}"].frames_ok for n in LATENCIES)
        for name, delivered in zip(("same", "different"), late, strict=True):
            yield f"{sync} sync, {name} latencies: delivered", delivered, ideal - 4, 100
        yield "    beside no latency", ideal, None, None
        yield "    beside different ones, with no advance", uncorrected, None, None

    beacon = results["beacon sync"]
    followers = beacon.nodes[1:]
    yield "beacon sync: BER, up to ideal at 3.5 dB", beacon.ber, 0, results["ideal, 3.5 dB"].ber
    yield "beacon sync: last lock, cycle", max(node.lock_cycle for node in followers), 0, 20
    yield "beacon sync: relocks", sum(node.relocks for node in followers), 0, 0
    yield "beacon sync: frames missed", beacon.frames_sent - beacon.frames_detected, 0, 0
    yield "burst relay: delivered", results["burst relay"].frames_ok / 2000, 0.99, 1
    for snr_db in (10, 11, 12):
        delivered = results[f"burst {snr_db} dB"].frames_ok / 4000
        ber = 1 - delivered ** (1 / 1800)
        yield (
            f"burst {snr_db} dB: {delivered:.3f} delivered; loss, dB",
            loss_db(snr_db, ber),
            -0.3,
            0.3,
        )
    yield from fast_fading.checks(results)


def multipath_checks(results):
    for auto, one in [("beacon", "one tap"), ("fading beacon", "fading one tap")]:
        ratio = results[auto].ber / results[one].ber
        yield f"{auto}: BER with automatic taps over one tap's", ratio, 0.95, 1.05
    echo, flat = (results[name].frames_ok / 150 for name in ("echo", "echo, one tap"))
    yield f"echo at -3 dB: delivered; one tap gives {flat:.2f}", echo, 0.99, 1
    for channel in CHANNELS:
        bers = {receiver: results[f"{channel}, {receiver}"].ber for receiver in RECEIVERS}
        # Other channels may be as far from the known one as those targets are from theory's.
        scale = 1 if channel == "three taps" else bers["perfect"] / KNOWN_THREE_TAPS_BER
        yield f"{channel}, beacon: BER", bers.pop("beacon"), 0, 6e-3 * scale
        yield f"{channel}, two passes: BER", bers.pop("two passes"), 0, 3e-3 * scale
        for receiver, ber in bers.items():
            yield f"    beside {receiver}: BER", ber, None, None


def measure(name, seed):
    flowgraph, frames, settings = RUNS[name]
    result = sdrwsn.run(sdrwsn.load_flowgraph(flowgraph, settings), frames=frames, seed=seed)
    result._history = None
    return result


def network_checks(seed):
    with ProcessPoolExecutor() as pool:
        results = dict(zip(RUNS, pool.map(measure, RUNS, [seed] * len(RUNS)), strict=True))
    return checks(results)


SECTIONS = {
    "networks": lambda options: network_checks(options.seed),
    "modulations": lambda options: modulations.exact_checks(options.seed),
    "16qam-fading": lambda options: modulations.fading_checks(options.seed),
    "decoding": lambda options: decoding.checks(options.seed),
    "outage": lambda options: relays.outage_checks(options.seed),
    "diversity": lambda options: relays.diversity_checks(options.seed),
    "tutorial": lambda _: tutorial.checks(),
    "interference": lambda options: interference.checks(options.seed),
    "off-air": lambda options: off_air.checks(options.off_air),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(SECTIONS)}; by default, all")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--off-air", default=off_air.CAPTURES, help="the POWDER captures")
    options = parser.parse_args()
    if unknown := set(options.sections) - set(SECTIONS):
        parser.error(f"there is no section {min(unknown)!r}; choose from {', '.join(SECTIONS)}")
    rows = (row for section in options.sections or SECTIONS for row in SECTIONS[section](options))
    missed = False
    for name, value, low, high in rows:
        if low is None:  # A baseline, which has no target.
            print(f"{name:<52}{value:>10.3g}")
            continue
        met = low <= value <= high
        missed |= not met
        print(f"{name:<52}{value:>10.3g}   {low:.3g} to {high:.3g}{'' if met else '   MISSED'}")
    sys.exit(missed)


if __name__ == "__main__":
    main()
