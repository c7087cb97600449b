"""Each modulation against its exact BER, and 16QAM through fading. `errors.py` runs these."""

from concurrent.futures import ProcessPoolExecutor

import sdrwsn

PERFECT = {"receiver.estimator": "perfect"}
# Each gives a BER near 1e-2, so that 500 frames have over 5,000 errors.
SNRS_DB = {"bpsk": 4, "8psk": 12, "16qam": 14}
RICIAN_SNR_DB, RICIAN_K_DB = 8, 10
RICIAN = {"channel.fading": "block", "channel.rician_k_db": RICIAN_K_DB}
# A few deep fades make most of the errors, so this needs many frames, though not long ones.
RICIAN |= {"channel.snr_db": RICIAN_SNR_DB, "frame.symbols": 300}
TRACKERS = "beacon", "sm-kalman", "rls", "ls", "perfect"
FADING_SNRS_DB = 10, 17  # That of `fading`; and where 16QAM's points are as far apart as QPSK's.


def measure(flowgraph, settings, frames, seed):
    result = sdrwsn.run(sdrwsn.load_flowgraph(flowgraph, settings), frames=frames, seed=seed)
    return result.ber, result.update_rate


def exact_checks(seed):
    """Each is a name, the measured value, and the lowest and highest allowed."""
    for modulation, snr_db in SNRS_DB.items():
        keys = {"frame.modulation": modulation, "channel.snr_db": snr_db}
        exact = sdrwsn.bit_error_rate(modulation, snr_db)
        ber, _ = measure("direct", keys | PERFECT, 500, seed)
        yield f"{modulation} at {snr_db} dB, perfect: BER", ber, 0.9 * exact, 1.1 * exact
        yield "    beside the exact BER", exact, None, None
        yield "    beside beacon", measure("direct", keys, 500, seed)[0], None, None
    exact = sdrwsn.bit_error_rate("qpsk", RICIAN_SNR_DB, rician_k_db=RICIAN_K_DB)
    ber, _ = measure("direct", RICIAN | PERFECT, 4000, seed)
    yield "qpsk in Rician fading, perfect: BER", ber, 0.85 * exact, 1.15 * exact
    yield "    beside the exact BER", exact, None, None
    yield "    beside beacon", measure("direct", RICIAN, 4000, seed)[0], None, None


def fading_checks(seed):
    """These have no targets."""
    with ProcessPoolExecutor() as pool:
        runs = {
            f"16qam, fading, {snr_db} dB, {name}": pool.submit(
                measure,
                "fading",
                {"frame.modulation": "16qam", "channel.snr_db": snr_db, "receiver.estimator": name},
                500,
                seed,
            )
            for snr_db in FADING_SNRS_DB
            for name in TRACKERS
        }
        for name, run in runs.items():
            ber, update_rate = run.result()
            yield f"{name}: BER", ber, None, None
            yield "    update rate", update_rate, None, None
