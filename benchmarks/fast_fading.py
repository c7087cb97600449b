"""`sm-kalman` from a still channel to fast fading, beside the others. `errors.py` runs these."""

FRAMES = 500
OTHERS = ("ls", "nlms", "beacon", "perfect")
# The default step suits slow fading. This one gives NLMS a fair chance at the fastest.
NLMS_STEP = 0.1
# Each has a flowgraph, its settings, and the most BER and update rate allowed to `sm-kalman`.
CHANNELS = {
    "still": ("three-hop", {}, 3e-5, 0.05),
    **{
        f"Doppler {doppler:g}": ("fast-fading", {"channel.doppler": doppler}, 2e-4, 0.35)
        for doppler in (1e-4, 3e-4, 6e-4, 1e-3)
    },
}
AT_6_DB = {"channel.snr_db": 6}
SEVERAL_TAPS = {
    "taps, still, 4 dB": {"channel.snr_db": 4},
    "taps, Doppler 0.0003": {"channel.fading": "clarke", "channel.doppler": 3e-4},
    "taps, Doppler 0.001": {"channel.fading": "clarke", "channel.doppler": 1e-3},
}
RUNS = {
    **{
        f"{channel}, {estimator}": (
            flowgraph,
            FRAMES,
            settings | {"receiver.estimator": estimator, "receiver.step": NLMS_STEP},
        )
        for channel, (flowgraph, settings, _, _) in CHANNELS.items()
        for estimator in ("sm-kalman", *OTHERS)
    },
    **{
        f"{channel}, {estimator}": ("multipath", 100, settings | {"receiver.estimator": estimator})
        for channel, settings in SEVERAL_TAPS.items()
        for estimator in ("sm-kalman", "beacon")
    },
    "6 dB, sm-kalman": ("fast-fading", FRAMES, AT_6_DB),
    "6 dB, smoothed": ("fast-fading", FRAMES, AT_6_DB | {"receiver.passes": 2}),
    "6 dB, perfect": ("fast-fading", FRAMES, AT_6_DB | {"receiver.estimator": "perfect"}),
}


def checks(results):
    """Each is a name, the measured value, and the lowest and highest allowed."""
    for channel, (_, _, ber, rate) in CHANNELS.items():
        kalman = results[f"{channel}, sm-kalman"]
        yield f"{channel}, sm-kalman: BER", kalman.ber, 0, ber
        yield f"{channel}, sm-kalman: update rate", kalman.update_rate, 0, rate
        for other in OTHERS:
            yield f"    beside {other}: BER", results[f"{channel}, {other}"].ber, None, None
    for channel in SEVERAL_TAPS:
        kalman, beacon = (results[f"{channel}, {name}"].ber for name in ("sm-kalman", "beacon"))
        yield f"{channel}, sm-kalman: BER, up to beacon's", kalman, 0, beacon
    once, twice, known = (
        results[f"6 dB, {name}"].ber for name in ("sm-kalman", "smoothed", "perfect")
    )
    yield "6 dB, smoothed: BER, from perfect's to one pass's", twice, known, once
