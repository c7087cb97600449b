"""One relay on Rayleigh links: outage against its closed forms, and the diversity order."""

import math

import sdrwsn

CUT_DB = -200
# Mean SNRs into the relay, out of it and direct, and the threshold: 10, 20, 3 and 3.
TEXTBOOK_DB = (10.0, 13.0, 4.8, 4.8)
# The decoding form has the relay fail at the threshold. A CRC over the default frame fails as often
# as a threshold of 10.7 dB would, which is the integral of its error rate over the SNR.
AT_THE_CRC_DB = tuple(round(level + 5.9, 1) for level in TEXTBOOK_DB)
FORMS = {
    "amplify, no direct link": ("amplify", *TEXTBOOK_DB[:2], CUT_DB, TEXTBOOK_DB[3]),
    "amplify": ("amplify", *TEXTBOOK_DB),
    "decode": ("decode", *AT_THE_CRC_DB),
}
SCHEMES = {
    "direct": {"network.relays": []},
    "amplify": {"network.relay": "amplify"},
    "decode": {"network.relay": "decode"},
}
ONE_RELAY = {"network": {"relays": [1], "relay_gain": "auto"}, "channel": {"fading": "block"}}
# High enough for the slope to be near its limit, and low enough to leave errors to count.
FRAMES_BY_SNR_DB = {17: 3000, 25: 20_000}


def outage_checks(seed):
    for name, (relay, first, second, direct, threshold) in FORMS.items():
        ends = [("source", "relay"), ("relay", "destination"), ("source", "destination")]
        links = [
            {"from": sender, "to": listener, "gain_db": max(snr_db - 10, CUT_DB)}
            for (sender, listener), snr_db in zip(ends, (first, second, direct), strict=True)
        ]
        keys = {"network.relay": relay, "channel.snr_db": 10, "channel.links": links}
        flowgraph = sdrwsn.load_flowgraph(ONE_RELAY, keys | {"receiver.outage_sinr_db": threshold})
        result = sdrwsn.run(flowgraph, frames=4000, seed=seed)
        expected = sdrwsn.outage_probability(
            threshold,
            direct,
            relay=relay,
            to_relay_db=first,
            from_relay_db=second,
            relay_noise=flowgraph.frame.samples_per_symbol,
        )
        yield f"outage, {name}: closed form", expected, result.outage_low, result.outage_high
        yield "    beside the measured", result.outage, None, None


def diversity_checks(seed):
    for name, keys in SCHEMES.items():
        options = {"schemes": {name: keys}, "batch_frames": 500, "precision": 0, "seed": seed}
        low, high = points = [
            sdrwsn.sweep(ONE_RELAY, {"channel.snr_db": [snr_db]}, frames=count, **options).points[0]
            for snr_db, count in FRAMES_BY_SNR_DB.items()
        ]
        order = 1 if name == "direct" else 2
        yield f"diversity, {name}", slope(low.fer, high.fer), 0.85 * order, 1.15 * order
        yield "    beside theory's slope", slope(low.fer_theory, high.fer_theory), None, None
        for point, snr_db in zip(points, FRAMES_BY_SNR_DB, strict=True):
            yield f"    frame error rate at {snr_db} dB", point.fer, None, None


def slope(first, second):
    """In decades for each 10 dB."""
    low_db, high_db = FRAMES_BY_SNR_DB
    return 10 * math.log10(first / second) / (high_db - low_db)
