"""IQ of one source's frames, made without the emulator so that any receiver can be given it."""

from typing import NamedTuple

import numpy as np

import sdrwsn
from sdrwsn._types import Array
from sdrwsn.phy.layout import Layout

BURST_KEYS = {"network.sync": "burst", "radio.jitter_s": 3e-4}
_PHASE_RADIANS = 0.6
_TAIL_SAMPLES = 4096  # Receivers and filters hold samples back until more arrive.


class Frames(NamedTuple):
    payloads: list[bytes]
    data_symbols: Array
    cycles: Array
    """The clean IQ, a row for each cycle, with symbols of unit energy."""


def frames(layout: Layout, count: int, jitter_samples: float = 0.0) -> Frames:
    """Each burst is late by up to `jitter_samples`, and not by a whole number of them."""
    rng = np.random.default_rng(0)
    payloads = [rng.bytes(layout.payload_bytes) for _ in range(count)]
    modulator = sdrwsn.Chain(sdrwsn.Framer(layout), sdrwsn.Modulator(layout, 0))
    packets = sdrwsn.PacketSource(layout, payloads)
    symbols = np.concatenate([chunk.data for chunk in modulator.stream(packets)])
    stream = sdrwsn.Chain(sdrwsn.PulseShaper(layout), sdrwsn.BurstStream(layout))(symbols)[:, 0]
    cycles = np.pad(stream, (0, -len(stream) % layout.cycle_samples)).reshape(count, -1)
    if jitter_samples:
        turns = rng.uniform(0, jitter_samples, (count, 1)) * np.fft.fftfreq(layout.cycle_samples)
        cycles = np.fft.ifft(np.fft.fft(cycles) * np.exp(-2j * np.pi * turns))
    return Frames(payloads, symbols[:, -layout.data_symbols :], cycles)


def through_air(clean: Array, es_n0_db: float, cfo_cycles_per_sample: float = 1e-4) -> Array:
    """`clean`, of any shape, as one antenna's samples with a carrier offset and noise."""
    signal = np.pad(clean.ravel(), (0, _TAIL_SAMPLES))
    turns = 2 * np.pi * cfo_cycles_per_sample * np.arange(len(signal)) + _PHASE_RADIANS
    deviation = (10 ** (-es_n0_db / 10) / 2) ** 0.5
    noise = np.random.default_rng(1).normal(0, deviation, 2 * len(signal)).view(complex)
    return (signal * np.exp(1j * turns) + noise).astype(np.complex64)
