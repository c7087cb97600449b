import json

import numpy as np
import pytest
from hypothesis import given, strategies as st
from scipy import signal
from support import complex_normal, public_data, random_qpsk

from sdrwsn import Correlator, Pulse, open_iq

PULSE = Pulse()
WORDS = random_qpsk(np.random.default_rng(0), 128, 2)


def burst(word, delay, cfo, length=2048):
    """Delayed through the spectrum, which shares nothing with the filters under test."""
    spectrum = np.fft.fft(PULSE.shape(word), length)
    late = np.fft.ifft(spectrum * np.exp(-2j * np.pi * np.fft.fftfreq(length) * delay))
    return late * np.exp(1j * np.pi * cfo * np.arange(length))


@given(st.floats(0, 1500), st.floats(-0.09, 0.09), st.sampled_from([1e-12, 1, 1e12]))
def test_time_and_offset_are_found_at_any_level(delay, cfo, level):
    noise = 0.2 * complex_normal(np.random.default_rng(1), 2048)
    samples = level * (burst(WORDS[:, 0], delay, cfo) + noise + 0.5)
    (peak,) = Correlator(WORDS[:, 0], PULSE, max_cfo=0.09).find(samples)
    assert peak.time == pytest.approx(delay + PULSE.delay, abs=0.08)
    assert peak.cfo == pytest.approx(cfo, abs=6e-4)


def test_each_antenna_gets_its_own_time_for_words_sent_together():
    rng = np.random.default_rng(2)
    delays = np.array([300.2, 300.6])
    antennas = [burst(WORDS[:, 0], d, 0.02) + 0.8j * burst(WORDS[:, 1], d, -0.01) for d in delays]
    samples = np.stack(antennas, axis=1) + 0.05 * complex_normal(rng, 2048, 2)
    (peak,) = Correlator(WORDS, PULSE, max_cfo=0.02).find(samples)
    np.testing.assert_allclose(peak.antenna_times, delays + PULSE.delay, atol=0.03)


def test_noise_passes_no_more_often_than_allowed():
    noise = complex_normal(np.random.default_rng(3), 200_000)
    assert 10 < len(Correlator(WORDS[:32, 0], PULSE, false_alarm=1e-3).find(noise)) < 400
    assert Correlator(WORDS, PULSE, max_cfo=0.02).find(noise) == []


def test_frames_of_an_off_air_inmarsat_recording_are_found():
    name = "oqpsk-aero/aero_10k5_first10s.wav"
    manifest = json.loads(public_data("manifest.json").read_text())
    (facts,) = (entry["signal"]["expected"] for entry in manifest["files"] if entry["file"] == name)
    audio = open_iq(public_data(name)).read()[:, 0].real
    carrier = np.exp(-2j * np.pi * facts["carrier_hz"] / 44100 * np.arange(len(audio)))
    baseband = signal.resample_poly(signal.hilbert(audio) * carrier, 20, 21)  # 8 samples a symbol
    word = 1.0 - 2 * np.unpackbits(np.frombuffer(bytes.fromhex("E15AE893"), np.uint8))

    # The word is on both arms, half a symbol apart, and each arm is noise to the other.
    correlator = Correlator(word, Pulse(8, rolloff=1.0), max_cfo=0.002, false_alarm=1e-9)
    starts = [peak.time * 21 / 20 for peak in correlator.find(baseband)]

    whole_frames = [start for start in starts if start + 22050 <= len(audio)]
    np.testing.assert_allclose(whole_frames, facts["sync_start_samples"], atol=8.4)
    assert len(starts) == 20
