"""Decode QPSK frames that crossed the air between rooftops, knowing only their first 40 symbols.

The captures were measured on the POWDER testbed by Neal Patwari's group, and are published under
the Hippocratic License 2.1 at https://github.com/npatwari/tx_rx_processing.
"""

import argparse
import sys
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

import sdrwsn

PULSE = sdrwsn.Pulse(samples_per_symbol=8, rolloff=0.5)
# 32 alternating symbols, then a sync word of 8.
WORD = sdrwsn.qpsk_modulate([1, 1, 0, 0] * 16 + [1, 1, 0, 1, 0, 1, 1, 1, 0, 1, 1, 0, 0, 0, 0, 0])
FRAME_SYMBOLS = 369
NOISE_PROBABILITY = 0.05  # How often noise alone may cause an update; the usual default.
CORRELATOR = sdrwsn.Correlator(WORD, PULSE)
FILE_NAME = "links_2023.npz"
CONTENTS = f"an .npz file of `samples` (captures, n) and the {FRAME_SYMBOLS} `symbols` sent"
USAGE = f"{CONTENTS}, or a folder that holds it as {FILE_NAME}"


def best_frame(samples, peaks):
    """The symbols of the whole frame whose word matches best, or None if there is none."""
    filtered = np.convolve(samples, PULSE.taps)[PULSE.delay :][: len(samples)]
    for peak in sorted(peaks, key=lambda peak: -peak.match):
        frame = filtered[max(0, round(peak.time)) :: PULSE.samples_per_symbol][:FRAME_SYMBOLS]
        if len(frame) == FRAME_SYMBOLS:
            return frame
    return None


def train(frame):
    """The channel's gain and the noise's variance, by least squares on the word."""
    heard = frame[: len(WORD)]
    gain = np.vdot(WORD, heard) / len(WORD)
    return gain, float(np.mean(np.abs(heard - gain * WORD) ** 2))


def frozen(frame):
    """The baseline: the payload's bits with the word's gain, and its update rate of 0."""
    gain, _ = train(frame)
    return sdrwsn.qpsk_demodulate(frame[len(WORD) :] / gain), 0.0


def tracked(frame):
    """The payload's bits with BEACON following the gain, and the share of symbols that moved it."""
    gain, noise_variance = train(frame)
    bound = sdrwsn.bound_for_update_probability(NOISE_PROBABILITY, noise_variance, num_outputs=1)
    estimator = sdrwsn.Beacon(num_outputs=1, num_inputs=1, bound=bound)
    estimator.reset([[gain]])
    bits = []
    for symbol in frame[len(WORD) :]:
        bits.append(sdrwsn.qpsk_demodulate(symbol / estimator.channel[0]))
        estimator.update(sent=sdrwsn.qpsk_modulate(bits[-1]), received=[symbol])
    return np.concatenate(bits), estimator.update_rate


def count_errors(decoded, symbols):
    """Each frame's bit errors. Only this sees what was sent."""
    payload = sdrwsn.qpsk_demodulate(symbols[len(WORD) :])
    return np.array([np.count_nonzero(bits != payload) for bits, _ in decoded])


def captures_file(path):
    return Path(path, FILE_NAME) if Path(path).is_dir() else Path(path)


def load(path):
    path = captures_file(path)
    try:
        with np.load(path) as file:
            captures, symbols = file["samples"], file["symbols"]
    except OSError as error:
        sys.exit(f"cannot read {path}: {error.strerror or error}; give {USAGE}")
    except (ValueError, KeyError, TypeError, AttributeError, EOFError, BadZipFile):
        sys.exit(f"{path} is not {CONTENTS}")
    is_iq = captures.ndim == 2 and captures.size and np.iscomplexobj(captures)
    if not (is_iq and symbols.shape == (FRAME_SYMBOLS,) and np.iscomplexobj(symbols)):
        sys.exit(f"{path} is not {CONTENTS}")
    if not np.isfinite(captures).all():
        sys.exit(f"{path} holds NaN or infinity; give {CONTENTS}")
    return captures, symbols


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help=USAGE)
    captures, symbols = load(parser.parse_args().path)
    frames = [best_frame(samples, CORRELATOR.find(samples)) for samples in captures]
    frames = [frame for frame in frames if frame is not None]
    print(f"found a whole frame in {len(frames)} of {len(captures)} captures")
    if not frames:
        sys.exit(1)
    for name, decode in [("frozen after the word", frozen), ("tracked by BEACON", tracked)]:
        decoded = [decode(frame) for frame in frames]
        errors = count_errors(decoded, symbols)
        update_rate = np.mean([rate for _, rate in decoded])
        print(
            f"{name}: {np.count_nonzero(errors == 0)} with no bit error, "
            f"{errors.sum()} bit errors in all, updates on {update_rate:.0%} of symbols"
        )


if __name__ == "__main__":
    main()
