"""Frames delivered through tones, beside the same run with removal off and with none."""

import sdrwsn

FRAMES = 300
# Leaves a tone 30 dB above a source room below full scale.
QUIET = {"radio.tx_level_dbfs": -45}
DIRECT = QUIET | {"channel.snr_db": 14}
RELAYED = QUIET | {
    "channel.snr_db": 18,
    "network.relays": [1],
    "channel.links": [{"from": "source", "to": "destination", "gain_db": -200}],
}
ECHOES = QUIET | {
    "channel.snr_db": 12,
    "channel.delays_s": [0, 2e-6, 4e-6],
    "channel.powers_db": [0, -3, -6],
}
# Converters of 8 and 12 bits need more signal than that.
CONVERTED = {"radio.tx_level_dbfs": -27}


def tone(offset_hz, power_db, **keys):
    return {"offset_hz": offset_hz, "power_db": power_db, **keys}


RUNS = {
    "tone, -10 dB": ("direct", DIRECT, [tone(60e3, -10)]),
    "tone, 30 dB": ("direct", DIRECT, [tone(-212_345, 30)]),
    "tone near DC": ("direct", DIRECT, [tone(150, 10)]),
    "three tones": ("direct", DIRECT, [tone(60e3, 20), tone(63e3, 0), tone(-240e3, 10)]),
    "drifting tone": ("direct", DIRECT, [tone(60e3, 10, drift_hz_per_s=1000)]),
    "passing tone": ("direct", DIRECT, [tone(60e3, 10, on_cycles=[100, 200])]),
    "forwarded tone": ("direct", RELAYED, [tone(60e3, 10, to="relay")]),
    "tone, three-hop": ("three-hop", QUIET, [tone(60e3, 30)]),
    "tone, multipath": ("three-hop", ECHOES, [tone(60e3, 30)]),
    "tone, beacon sync": ("sync-beacon", CONVERTED, [tone(60e3, 15)]),
    "tone, burst sync": ("sync-burst", CONVERTED, [tone(60e3, 10)]),
}


def delivered(flowgraph, settings, seed):
    result = sdrwsn.run(sdrwsn.load_flowgraph(flowgraph, settings), frames=FRAMES, seed=seed)
    return result.frames_ok / result.frames_sent


def checks(seed=0):
    """Each is a name, the measured value, and the lowest and highest allowed."""
    for name, (flowgraph, settings, tones) in RUNS.items():
        heard = settings | {"channel.tones": tones}
        clean, kept, removed = (
            delivered(flowgraph, keys, seed)
            for keys in (settings, heard | {"receiver.remove_tones": False}, heard)
        )
        beside = f"off {kept:.3f}, none {clean:.3f}"
        yield f"{name}: delivered ({beside})", removed, max(kept, clean - 0.03), 1

    # White noise 30 dB up for 10 whole cycles.
    burst = {"power_db": 30, "duration_s": 1, "interval_s": 1, "on_cycles": [100, 110]}
    settings = QUIET | {"channel.snr_db": 20, "channel.noise_bursts": [burst]}
    lost = round(FRAMES * (1 - delivered("direct", settings, seed)))
    yield "noise burst over 10 frames: frames lost", lost, 10, 10
