"""Framer, Deframer and scoring together, with and without the code."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, strategies as st

import sdrwsn
from sdrwsn.blocks.records import detection_port
from sdrwsn.nodes.payload import Pattern
from sdrwsn.scoring.source_score import SourceScore
from sdrwsn.testing import assert_chunk_size_is_irrelevant

CODES = ["none", "convolutional"]


def make_layout(code, symbols=1000):
    settings = {"frame.code": code, "frame.symbols": symbols, "network.sources": 2}
    return sdrwsn.load_flowgraph("direct", settings).layout


def framed(layout, payloads, source=0):
    packets = [chunk.data for chunk in sdrwsn.PacketSource(layout, payloads, source)]
    return sdrwsn.Framer(layout)(np.concatenate(packets))


def detected(layout, payloads):
    """What a faultless detector gives when both sources send `payloads`."""
    detections = detection_port(layout).empty(len(payloads))
    bits = np.stack([framed(layout, payloads, source) for source in (0, 1)], axis=1)
    detections["symbols"], detections["llr"] = sdrwsn.qpsk_modulate(bits), 4 - 8.0 * bits
    detections["time"] = np.arange(len(payloads)) * layout.cycle_samples
    detections["cfo"], detections["heard"] = [0.01, 0.02], True
    return detections


def scored(layout, payload, detections):
    score = SourceScore(layout, 0, payload, 0, punctual=True)
    for packet in sdrwsn.Deframer(layout)(detections):
        if packet["source"] == 0:
            score.add(packet)
    return score.result("source-1", 1.0, payload.num_frames)


@given(
    st.sampled_from(CODES),
    st.integers(274, 290),
    st.lists(st.binary(max_size=10), min_size=1, max_size=4),
)
def test_packets_survive_at_any_frame_length(code, symbols, payloads):
    layout = make_layout(code, symbols)
    packets = sdrwsn.Deframer(layout)(detected(layout, payloads))
    found = [(p["sequence"], p["source"], sdrwsn.payload_of(p), p["last"]) for p in packets]
    last = len(payloads) - 1
    assert found == [(n, s, data, n == last) for n, data in enumerate(payloads) for s in (0, 1)]
    assert packets["intact"].all()


@pytest.mark.parametrize("code", CODES)
def test_bits_come_from_the_ratios_of_the_sources_heard_in_chunks_of_any_size(code):
    layout, rng = make_layout(code), np.random.default_rng(0)
    detections = detected(layout, [b"reading"] * 12)
    detections["heard"] = heard = rng.random((12, 2)) < 0.6
    detections["symbols"] *= -1
    detections["llr"][::3] = rng.standard_normal((4, 2, layout.data_bits))
    assert_chunk_size_is_irrelevant(sdrwsn.Deframer(layout), detections)
    packets = sdrwsn.Deframer(layout)(detections)
    for name in ("llr", "symbols", "cfo"):
        np.testing.assert_array_equal(packets[name], detections[name][heard])
    np.testing.assert_array_equal(packets["intact"], heard.nonzero()[0] % 3 > 0)
    assert packets["length"].max() <= layout.payload_bytes


@pytest.mark.parametrize("code", CODES)
@pytest.mark.parametrize("ratio", [0, np.nan, np.inf, -np.inf])
def test_ratios_that_say_nothing_give_no_intact_packet(code, ratio):
    layout = make_layout(code)
    detections = detected(layout, [b""])
    detections["llr"] = ratio
    assert sdrwsn.Deframer(layout)(detections)["intact"].tolist() == [False, False]


def test_coded_sources_sending_the_same_zeros_are_balanced_and_independent():
    layout = make_layout("convolutional")
    first, second = (1 - 2.0 * framed(layout, [bytes(100)], source)[0] for source in (0, 1))
    for product in (first, second, first * second, first[::2] * first[1::2]):
        assert abs(product.mean()) < 4 / len(product) ** 0.5


@pytest.mark.parametrize(("code", "field_bits"), [("none", 1800), ("convolutional", 894)])
def test_scoring_counts_the_data_field_and_measures_against_what_was_sent(code, field_bits):
    layout = make_layout(code)
    payload = Pattern(0, 0, layout.payload_bytes, 4)
    detections = detected(layout, list(payload.frames_from(0)))
    detections["symbols"] *= -9  # An error of 10 against those sent, or 8 against their decisions.
    other = [bytes(byte ^ 1 for byte in payload.frame(n)) for n in range(4)]
    detections["llr"][1] = detected(layout, other)["llr"][1]
    detections["heard"][2] = False
    fields = [
        sdrwsn.Deframer(layout)(d)["field"][2]
        for d in (detections, detected(layout, list(payload.frames_from(0))))
    ]
    wrong = int(np.unpackbits(fields[0] ^ fields[1]).sum())
    assert layout.payload_bytes < wrong <= layout.payload_bytes + 32
    result = scored(layout, payload, detections)
    assert (result.bits, result.bit_errors) == (4 * field_bits, wrong + field_bits // 2)
    assert result.sinr_db == pytest.approx(-20, abs=1e-3)


def test_errors_that_the_code_corrects_are_not_counted():
    results = {}
    for code in CODES:
        layout = make_layout(code)
        payload = Pattern(0, 0, layout.payload_bytes, 2)
        detections = detected(layout, list(payload.frames_from(0)))
        detections["llr"][:, :, 500:530] *= -1
        result = scored(layout, payload, detections)
        results[code] = (result.frames_ok, result.bit_errors)
    assert results == {"none": (0, 60), "convolutional": (2, 0)}


def test_a_frame_past_decoding_is_still_placed_by_its_bits_on_the_air():
    layout, rng = make_layout("convolutional"), np.random.default_rng(0)
    payload = Pattern(0, 0, layout.payload_bytes, 6)
    detections = detected(layout, list(payload.frames_from(0)))[3:4]
    detections["time"] = 0
    detections["llr"] *= rng.choice([1, 1, -1], detections["llr"].shape)
    score = SourceScore(layout, 0, payload, 0, punctual=False)
    assert not score.add(sdrwsn.Deframer(layout)(detections)[0])
    assert score.frames_detected == 1
    assert score.recent_sinr_db > 100


def test_intact_frames_count_as_detected_after_a_damaged_one_from_further_on():
    layout = make_layout("none")
    payload = Pattern(0, 0, layout.payload_bytes, 6)
    detections = detected(layout, list(payload.frames_from(0)))[[0, 4, 1, 2, 3, 5]]
    detections["llr"][1, :, 500] *= -1
    result = scored(layout, payload, detections)
    assert (result.frames_detected, result.frames_ok, result.bit_errors) == (6, 5, 1)


def test_a_coded_source_does_without_numba():
    script = (
        "import sys, sdrwsn, sdrwsn.nodes.transmitters;"
        "layout = sdrwsn.load_flowgraph('coded').layout;"
        "assert list(sdrwsn.Chain(sdrwsn.Framer(layout)).stream(sdrwsn.PacketSource(layout, b'')));"
        "assert 'numba' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script], check=True, timeout=60)
