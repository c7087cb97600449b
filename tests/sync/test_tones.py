"""The receiver on frames to which tones are added here, without the emulator."""

import pickle

import numpy as np
import pytest
from scipy.signal import resample
from support import complex_normal, delivered, through, transmitted

import sdrwsn
from sdrwsn import Chunk
from sdrwsn.blocks.tone_remover import ToneRemover
from sdrwsn.sync.tones import ToneCanceller
from sdrwsn.testing import assert_chunk_size_is_irrelevant

DIRECT = sdrwsn.load_flowgraph("direct")
SLOT = DIRECT.layout.slot_samples


def frames(count, antennas=1):
    """At 20 dB, and with a power of a half in each sample."""
    rng = np.random.default_rng(0)
    clean = transmitted(DIRECT.layout, [rng.bytes(200) for _ in range(count)])
    return clean + 0.1 * complex_normal(rng, len(clean), antennas)


def tone(samples, offset_hz, power_db, drift_hz_per_s=0):
    seconds = np.arange(len(samples))[:, None] / 1e6
    turns = (offset_hz + drift_hz_per_s / 2 * seconds) * seconds + 0.3 * np.arange(samples.shape[1])
    return 10 ** (power_db / 20) * np.sqrt(0.5) * np.exp(2j * np.pi * turns)


def receive(samples, flowgraph=DIRECT):
    """How many frames are delivered, and each tone's frequency and power against the frames."""
    receiver = sdrwsn.Receiver(flowgraph)
    count = len(delivered(receiver(samples.astype(np.complex64))))
    tones = [tone for _, tone in receiver.blocks[0].tones]
    return count, sorted((1e6 * t.frequency, 10 * np.log10(2 * t.power)) for t in tones)


@pytest.mark.parametrize("power_db", [-18, 0, 30])
@pytest.mark.parametrize("offset_hz", [170, 60e3, -249_123.4, 330e3, -499e3])
def test_a_tone_is_removed_from_ten_frames_and_measured(offset_hz, power_db):
    samples = frames(10)
    count, [(found_hz, found_db)] = receive(samples + tone(samples, offset_hz, power_db))
    assert count == 10
    assert found_hz == pytest.approx(offset_hz, abs=30)
    assert found_db == pytest.approx(power_db, abs=1)


@pytest.mark.parametrize(
    "tones", [[(-101e3, 10), (60e3, 30), (63e3, 0)], [(-3e3, 30), (60e3, 30), (61e3, 30)]]
)
def test_several_tones_are_told_apart_at_several_antennas(tones):
    samples = frames(10, antennas=2)
    flowgraph = sdrwsn.load_flowgraph("direct", {"network.destinations": 2})
    count, found = receive(samples + sum(tone(samples, *keys) for keys in tones), flowgraph)
    assert count == 10
    assert (abs(np.subtract(found, tones)) < [20, 0.5]).all()


@pytest.mark.parametrize(("offset_hz", "drift_hz_per_s"), [(60e3, 1000), (1, 0), (-50, 1000)])
def test_a_strong_tone_may_drift_or_be_almost_still(offset_hz, drift_hz_per_s):
    samples = frames(40)
    count, found = receive(samples + tone(samples, offset_hz, 30, drift_hz_per_s))
    assert (count, len(found)) == (40, 1)


@pytest.mark.parametrize("offset_hz", [0, 60e3])
@pytest.mark.parametrize("span", [slice(0, 12 * SLOT + 900), slice(11 * SLOT + 700, 25 * SLOT + 9)])
def test_a_tone_may_start_and_stop(offset_hz, span):
    samples = frames(36)
    samples[span] += tone(samples, offset_hz, 20)[span]
    assert receive(samples)[0] == 36


def test_tones_that_switch_together_leave_no_spike_where_they_cancel():
    noise = 0.7 * complex_normal(np.random.default_rng(0), 16384, 1)
    in_slots = np.arange(len(noise))[:, None] // SLOT % 2
    tones = in_slots * (tone(noise, 60e3, 30) + tone(noise, -111e3, 30))
    cleared = ToneRemover(DIRECT.layout, [slice(0, 1)], True)((noise + tones).astype(np.complex64))
    assert abs(cleared - noise).max() < 0.7


def test_a_narrow_modulated_signal_is_left_in_and_a_later_tone_is_still_removed():
    canceller = ToneCanceller(DIRECT.layout, on_grid=True)
    rng, size = np.random.default_rng(0), canceller.block_samples
    noise = 0.01 * complex_normal(rng, size, 1)
    envelopes = resample(complex_normal(rng, 50, 3), size)
    narrow = (tone(noise, hz, 0) * envelopes[:, [k]] for k, hz in enumerate((-9e4, 2e4, 2e5)))
    assert canceller.estimate((noise + sum(narrow)).astype(np.complex64)) is None
    steady = tone(noise, 60e3, 0)
    estimates = [canceller.estimate((noise + steady).astype(np.complex64)) for _ in range(130)]
    assert estimates[0] is None
    np.testing.assert_allclose(estimates[-1], steady, atol=1e-3)


def test_without_removal_the_frames_are_lost():
    samples = frames(10)
    flowgraph = sdrwsn.load_flowgraph("direct", {"receiver.remove_tones": False})
    assert receive(samples + tone(samples, 60e3, 0), flowgraph) == (0, [])


def test_a_burst_that_drowns_a_weak_tone_does_not_end_its_removal():
    samples = frames(70)
    samples += tone(samples, 60e3, -15)
    drowned = samples[9 * SLOT : 55 * SLOT]
    drowned += 100 * complex_normal(np.random.default_rng(1), *drowned.shape)
    packets = sdrwsn.Receiver(DIRECT)(samples.astype(np.complex64))[-14:]
    assert delivered(packets) == [(0, sequence) for sequence in range(56, 70)]
    # The noise gives each axis 0.005, and the tone would add 0.016.
    assert np.mean((abs(packets["symbols"].real) - 0.5**0.5) ** 2) < 0.006


def test_gaps_nan_chunk_size_and_pickling_change_nothing_else():
    samples = frames(16)
    samples = (samples + tone(samples, 60e3, 20)).astype(np.complex64)
    samples[SLOT + 500] = np.nan
    first, second = 9 * SLOT + 500, 12 * SLOT + 500
    stream = [
        Chunk(samples[:first], 50),
        Chunk(samples[first + 77 : second], first + 127, gap=True),
        Chunk(samples[second + 333 :], second + 50, gap=True),
    ]
    receiver = sdrwsn.Receiver(DIRECT)
    assert_chunk_size_is_irrelevant(receiver, stream)
    receiver.reset()
    given = list(receiver.process(stream[0]))
    given += through(pickle.loads(pickle.dumps(receiver)), stream[1:])
    sequences = [sequence for chunk in given for _, sequence in delivered(chunk.data)]
    assert sequences == [n for n in range(16) if n not in (1, 9, 12)]


@pytest.mark.parametrize("on_grid", [True, False])
@pytest.mark.parametrize(("symbols", "training"), [(56, 6), (200, 100), (1000, 100)])
def test_frames_that_never_change_are_no_tone(symbols, training, on_grid):
    keys = {"frame.symbols": symbols, "frame.training": training}
    layout, rng = sdrwsn.load_flowgraph("direct", keys).layout, np.random.default_rng(0)
    burst = transmitted(layout, [bytes(layout.payload_bytes)])[: layout.burst_samples, 0]
    remover = ToneRemover(layout, [slice(0, 1)], on_grid)
    for start in range(0, 20_000, 1000):
        samples = np.zeros(40_000, complex)
        for at in range(start, 30_000, layout.slot_samples):
            at += 0 if on_grid else rng.integers(30)
            samples[at : at + len(burst)] += burst
        samples = np.convolve(samples, complex_normal(rng, 4), "same")
        samples += 1e-5 * complex_normal(rng, len(samples)) + rng.choice([0, 1])
        samples = samples.astype(np.complex64)[:, None]
        np.testing.assert_array_equal(remover(samples), samples)
