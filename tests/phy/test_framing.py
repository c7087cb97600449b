import binascii
import hashlib

import numpy as np
import pytest
from hypothesis import given, strategies as st

from sdrwsn import Pulse, load_flowgraph, qpsk_demodulate, qpsk_modulate
from sdrwsn.phy.packet import Packet, build_field, scramble, unpack
from sdrwsn.phy.polyphase import interpolator, phasor

packets = st.builds(
    Packet, st.integers(0, 15), st.integers(0, 2**32 - 1), st.binary(max_size=20), st.booleans()
)


def pack(packet, num_bits):
    return scramble(build_field(packet, num_bits), packet.source, num_bits)


def shake_bits(label, count):
    return np.unpackbits(np.frombuffer(hashlib.shake_128(label).digest(count // 8), np.uint8))


def test_qpsk_is_gray_mapped_with_unit_energy():
    points = qpsk_modulate([0, 0, 0, 1, 1, 1, 1, 0])
    np.testing.assert_allclose(points * np.sqrt(2), [1 + 1j, 1 - 1j, -1 - 1j, -1 + 1j], rtol=1e-6)
    assert qpsk_demodulate(points * np.exp(0.7j)).tolist() == [0, 0, 0, 1, 1, 1, 1, 0]


def test_the_data_field_is_as_the_manual_says():
    body = bytes([1, 0, 0, 1, 2, 0x80, 2]) + b"hi\0\0\0"
    body += binascii.crc32(body).to_bytes(4, "big")
    expected = np.unpackbits(np.frombuffer(body, np.uint8)) ^ shake_bits(b"sdrwsn/scrambler/1", 128)
    np.testing.assert_array_equal(pack(Packet(1, 258, b"hi", last=True), 128), expected)


def test_known_sequences_are_as_the_manual_says():
    layout = load_flowgraph("three-hop").layout
    for symbols, label in [
        (layout.known_symbols[:, 1], b"sdrwsn/known/1"),
        (layout.pilot_symbols[2][:, 3], b"sdrwsn/pilots/2/3"),
    ]:
        np.testing.assert_array_equal(qpsk_demodulate(symbols), shake_bits(label, 2 * len(symbols)))
    assert (layout.slot_samples, layout.payload_bytes) == (2 * (32 + 6 + 32 + 1000 + 12 + 16), 214)


@given(packets, st.integers(124, 200), st.integers(0, 247))
def test_packets_survive_and_any_flipped_bit_is_caught(packet, num_symbols, flipped):
    bits = pack(packet, 2 * num_symbols)
    damaged = bits.copy()
    damaged[flipped] ^= 1
    sources = np.array([packet.source, (packet.source + 1) % 16, packet.source])
    found = unpack(np.stack([bits, bits, damaged]), sources)
    assert found.intact.tolist() == [True, False, False]
    payload = found.payload[0, : found.length[0]].tobytes()
    assert Packet(packet.source, found.sequence[0], payload, found.last[0]) == packet


def test_a_payload_of_zeros_is_sent_as_balanced_bits():
    assert pack(Packet(0, 0, bytes(214)), 1800).mean() == pytest.approx(0.5, abs=0.04)


def test_sources_stay_nearly_orthogonal_under_any_offset():
    known = load_flowgraph({"network": {"sources": 8}}).layout.known_symbols
    products = known[:, :, None] * known[:, None, :].conj()
    worst = np.abs(np.fft.fft(products, 1024, axis=0)).max(axis=0) / len(known)
    assert worst[~np.eye(8, dtype=bool)].max() < 0.3


@pytest.mark.parametrize(("step", "rolloff"), [(2, 0.35), (4, 0.25), (3, 1.0), (8, 0.5)])
def test_the_pulse_has_the_raised_cosine_spectrum(step, rolloff):
    excess = np.abs(np.fft.fftfreq(512) * step) - (1 - rolloff) / 2
    expected = step * (1 + np.cos(np.pi * np.clip(excess / rolloff, 0, 1))) / 2
    measured = np.abs(np.fft.fft(Pulse(step, rolloff).taps, 512)) ** 2
    np.testing.assert_allclose(measured, expected, atol=0.025 * step)


@given(st.floats(-0.4, 0.4), st.floats(20, 21), st.floats(0.999, 1.001))
def test_interpolation_matches_a_tone_between_samples(frequency, start, step):
    tone = phasor(frequency, 200)[:, None]
    for values, spacing in [
        (interpolator().at(tone, start, 100), 1),
        (interpolator().resample(tone, start, 100, step), step),
    ]:
        expected = np.exp(2j * np.pi * frequency * (start + spacing * np.arange(100)))
        np.testing.assert_allclose(values[:, 0], expected, atol=7e-3)


def test_the_matched_filter_follows_an_offset_and_leaves_it_in():
    pulse, offset = Pulse(), 0.045
    symbols = qpsk_modulate(np.random.default_rng(0).integers(0, 2, 400))
    waveform = pulse.shape(symbols)
    turned = waveform * np.exp(2j * np.pi * offset * np.arange(len(waveform)))
    heard = pulse.matched_filter.resample(turned[:, None], pulse.delay, 200, 2, offset)[:, 0]
    expected = symbols * np.exp(2j * np.pi * offset * (pulse.delay + 2 * np.arange(200)))
    np.testing.assert_allclose(heard, expected, atol=0.02)
