"""`frame.modulation`, from the points to whole runs. Unmarked tests use the plain receiver."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from support import complex_normal, run

import sdrwsn
from sdrwsn.config.flowgraph import Derived
from sdrwsn.phy.constellation import CONSTELLATIONS
from sdrwsn.phy.framing import air_bits, air_symbols, decide_bits
from sdrwsn.phy.layout import Layout
from sdrwsn.phy.packet import Packet, build_field, unpack

OTHERS = "bpsk", "8psk", "16qam"
PLAIN = {"receiver.detector": sdrwsn.MMSEDetector, "frame.symbols": 301}


@pytest.mark.parametrize("name", CONSTELLATIONS)
def test_neighbours_differ_in_one_bit(name):
    constellation = CONSTELLATIONS[name]
    points, bits = constellation.points, constellation.bits
    first, second = np.nonzero(
        np.isclose(abs(points[:, None] - points), constellation.min_distance)
    )
    assert len(first) == {"bpsk": 2, "qpsk": 8, "8psk": 16, "16qam": 48}[name]
    assert ((bits[first] != bits[second]).sum(axis=1) == 1).all()
    assert np.mean(abs(points) ** 2) == pytest.approx(1)


@pytest.mark.parametrize(
    ("name", "bits", "symbol"),
    [
        ("bpsk", [1], -1),
        ("8psk", [0, 1, 1], 1j),
        ("8psk", [1, 0, 0], (1 - 1j) / 2**0.5),
        ("16qam", [0, 1, 1, 0], (3 - 1j) / 10**0.5),
    ],
)
def test_the_mapping_is_the_documented_one(name, bits, symbol):
    assert CONSTELLATIONS[name].modulate(bits) == pytest.approx(symbol)


@settings(max_examples=25)
@given(st.sampled_from(OTHERS), st.booleans(), st.integers(305, 400), st.integers(0, 2**32))
def test_a_full_payload_comes_back_at_any_length(name, coded, symbols, seed):
    layout, rng = Layout(symbols=symbols, coded=coded, modulation=name), np.random.default_rng(seed)
    payload = rng.bytes(layout.payload_bytes)
    bits = air_bits(layout, build_field(Packet(0, 7, payload), layout.field_bits), 0)
    heard = air_symbols(layout, bits) + 0.03 * complex_normal(rng, layout.data_symbols)
    llr = layout.constellation.llr(heard, 0.03**2).reshape(1, -1)
    packet = unpack(decide_bits(layout, llr), np.zeros(1, int))
    assert packet.intact[0]
    assert packet.payload.tobytes() == payload


@pytest.mark.parametrize(("name", "size"), [("bpsk", 101), ("8psk", 326), ("16qam", 439)])
def test_the_default_frame_holds_the_documented_payload(name, size):
    assert sdrwsn.load_flowgraph({"frame.modulation": name}).layout.payload_bytes == size


@pytest.mark.parametrize(("name", "least"), [("bpsk", 204), ("8psk", 68), ("16qam", 51)])
def test_the_shortest_frame_that_a_refusal_names_is_taken(name, least):
    keys = {"frame.modulation": name, "frame.code": "convolutional"}
    with pytest.raises(sdrwsn.InputError, match=f"at least {least},"):
        sdrwsn.load_flowgraph(keys | {"frame.symbols": 99 + least})
    assert sdrwsn.load_flowgraph(keys | {"frame.symbols": 100 + least}).layout.payload_bytes == 1


def test_joint_detection_is_limited_by_bits():
    keys = {"receiver.detector": "ml", "network.destinations": 4}
    sdrwsn.load_flowgraph(keys | {"frame.modulation": "bpsk", "network.sources": 8})
    with pytest.raises(sdrwsn.InputError, match="with 16qam its limit is 2 sources"):
        sdrwsn.load_flowgraph(keys | {"frame.modulation": "16qam", "network.sources": 3})


def test_a_level_that_clips_16qam_draws_a_warning_with_one_that_does_not():
    keys = {"frame.modulation": "16qam", "frame.symbols": 20_000}
    with pytest.warns(sdrwsn.InputWarning, match="clips the peaks of 16qam; set it to -7"):
        sdrwsn.load_flowgraph(keys | {"radio.tx_level_dbfs": -4})
    derived = Derived(sdrwsn.load_flowgraph(keys | {"radio.tx_level_dbfs": -7}))
    bits = np.random.default_rng(0).integers(2, size=derived.layout.data_bits)
    burst = derived.layout.pulse.shape(air_symbols(derived.layout, bits) * derived.amplitude)
    assert 0.85 < abs(burst).max() < 0.95


def test_a_file_crosses_a_relay_in_coded_8psk_and_replays(tmp_path):
    data = np.random.default_rng(0).bytes(60)
    (tmp_path / "file").write_bytes(data)
    keys = {"frame.modulation": "8psk", "frame.code": "convolutional", "network.relays": [1]}
    keys |= PLAIN | {"payload.files": [str(tmp_path / "file")]}
    live = run("direct", keys, receive=tmp_path / "out", record=tmp_path / "capture")
    assert (tmp_path / "out" / "source-1.bin").read_bytes() == data
    again = sdrwsn.replay(tmp_path / "capture", overrides=PLAIN)
    assert again.payload_sha256 == live.payload_sha256


def test_messages_arrive_in_16qam():
    keys, got = PLAIN | {"frame.modulation": "16qam", "channel.snr_db": 25}, []
    run("direct", keys, send={"source-1": [b"a" * 150, b"b"]}, on_message=got.append)
    assert [message.data for message in got] == [b"a" * 150, b"b"]


@pytest.mark.slow
@pytest.mark.parametrize("level", ["symbol", "waveform"])
@pytest.mark.parametrize(("name", "snr_db"), [("bpsk", 4), ("8psk", 12), ("16qam", 14)])
def test_sweeps_give_the_exact_ber(name, snr_db, level):
    flowgraph = sdrwsn.load_flowgraph("direct", {"channel.snr_db": snr_db})
    vary = {"frame.modulation": [name]}
    (point,) = sdrwsn.sweep(flowgraph, vary, level=level, frames=50, workers=1).points
    assert point.ber == pytest.approx(sdrwsn.bit_error_rate(name, snr_db), rel=0.15)


@pytest.mark.slow
def test_16qam_is_detected_without_bias_at_a_low_snr():
    # Unscaled MMSE would shrink the points by a fifth here, and the SINR would read 1 dB high.
    result = run("direct", {"frame.modulation": "16qam", "channel.snr_db": 6}, frames=30)
    assert result.sources[0].sinr_db == pytest.approx(6, abs=0.3)
    assert result.ber == pytest.approx(sdrwsn.bit_error_rate("16qam", 6), rel=0.06)


@pytest.mark.slow
def test_16qam_equalises_an_echo_that_qpsk_can_ignore():
    echo = {"channel.delays_s": [0, 2e-6], "channel.powers_db": [0, -21], "channel.snr_db": 30}
    result = run("direct", echo | {"frame.modulation": "16qam"}, frames=5)
    assert result.sources[0].sinr_db > 28
