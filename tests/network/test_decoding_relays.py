"""Relays that decode and forward."""

import subprocess
import sys

import numpy as np
import pytest
from support import complex_normal, qpsk_ber, run, through, transmitted

import sdrwsn
from sdrwsn.detection.links import LinkEstimator
from sdrwsn.experiments.sweep.levels import count_symbols

DECODING = {"network.relays": [1], "network.relay": "decode", "network.relay_gain": "auto"}
FADING = DECODING | {"channel.fading": "block", "channel.snr_db": 14}


def links(**gains_db):
    """Named as source_destination or relay1_relay2."""
    pairs = (name.replace("relay", "relay-").split("_") for name in gains_db)
    entries = zip(pairs, gains_db.values(), strict=True)
    return {"channel.links": [{"from": a, "to": b, "gain_db": db} for (a, b), db in entries]}


def forwarded(result):
    return {n.name: n.frames_forwarded for n in result.nodes if n.frames_forwarded is not None}


def test_the_copy_is_the_sources_own_waveform_and_a_damaged_frame_gives_none():
    flowgraph, rng = sdrwsn.load_flowgraph("direct"), np.random.default_rng(1)
    relay, sent = sdrwsn.DecodeAndForward(flowgraph), transmitted(flowgraph.layout, b"abc")[:, 0]
    heard = 0.02j * (sent + 0.1 * complex_normal(rng, len(sent)))
    np.testing.assert_allclose(relay.forward(heard), sent, atol=1e-6)
    heard[1000:1010] *= -1
    assert relay.forward(heard) is None
    assert relay.forward(np.zeros_like(heard)) is None
    assert (relay.num_forwarded, relay.num_damaged) == (1, 1)


def test_the_copy_keeps_the_delay_and_offset_that_were_heard():
    flowgraph = sdrwsn.load_flowgraph("direct")
    sent = transmitted(flowgraph.layout, b"abc")[:, 0]
    late = np.fft.ifft(np.fft.fft(sent) * np.exp(-2j * np.pi * np.fft.fftfreq(len(sent)) * 1.4))
    heard = late * np.exp(2j * np.pi * 0.003 * np.arange(len(sent)))
    copy = sdrwsn.DecodeAndForward(flowgraph).forward(heard)
    assert abs(np.vdot(copy, heard)) > 0.999 * np.vdot(heard, heard).real


@pytest.mark.slow
def test_a_frame_must_survive_both_hops():
    keys = DECODING | links(source_destination=-200) | {"channel.snr_db": 11}
    counts = count_symbols(sdrwsn.load_flowgraph("direct", keys), 2000, seed=0)
    one_hop = (1 - qpsk_ber(11)) ** 1800
    assert counts.frames_detected / 2000 == pytest.approx(one_hop, abs=0.05)
    assert counts.frames_ok / 2000 == pytest.approx(one_hop**2, abs=0.06)


@pytest.mark.slow
@pytest.mark.parametrize("sync", ["shared", "beacon", "burst"])
def test_the_destination_hears_every_frame_of_a_relay_that_seldom_speaks(sync):
    keys = DECODING | links(source_destination=-200, relay1_destination=10)
    keys |= {"network.sync": sync, "channel.snr_db": 9.9, "radio.ppm": 20 * (sync != "shared")}
    result = run("direct", keys, frames=40)
    relay = result.nodes[1]
    assert 2 <= relay.frames_forwarded <= 16
    assert relay.frames_forwarded + relay.frames_damaged == 40
    assert result.frames_ok == relay.bursts == relay.frames_forwarded
    assert result.frames_heard_from == forwarded(result)


def test_a_silent_slot_is_no_branch_but_a_faint_one_is():
    flowgraph, rng = sdrwsn.load_flowgraph("direct", DECODING), np.random.default_rng(2)
    layout, stacker = flowgraph.layout, sdrwsn.SlotStacker(flowgraph)
    slots = stacker.input.empty(200)
    slots["hop"], slots["heard"][::2] = np.arange(200) % 2, True
    slots["time"] = np.arange(200) // 2 * layout.cycle_samples
    slots["time"][1::2] += layout.hop_delay_samples
    slots["symbols"] = complex_normal(rng, *slots["symbols"].shape)
    known = slice(layout.preamble_index, layout.preamble_index + len(layout.known_symbols))
    slots["symbols"][101::2, known] += 10 ** (-9 / 20) * layout.known_symbols
    frames = np.concatenate([chunk.data for chunk in through(stacker, [sdrwsn.Chunk(slots, 0)])])
    kept = frames["symbols"][:, :, 1].any(axis=1)
    assert kept[:50].sum() <= 5
    assert kept[50:].all()


@pytest.mark.parametrize(
    "keys",
    [
        {"network.relays": [3], "network.total_power_db": 6},
        {"network.relays": [2], "nodes.relay-1-2.relay": "amplify", "channel.source_cfo": 0.02},
        {"network.relays": [2, 1], "nodes.relay-2.relay": "amplify"}
        | links(relay1_destination=-200),
        {"network.relays": [1, 1], "channel.fading": "clarke", "channel.doppler": 5e-5},
    ],
    ids=["group", "beside amplifier", "behind amplifier", "moving"],
)
def test_the_true_channel_is_the_one_that_the_samples_show(keys):
    """A relay wrongly taken for silent would leave an error as large as its link."""
    result = run(
        "direct", FADING | keys | {"receiver.estimator": "perfect"}, frames=20, per_frame=True
    )
    assert all(0 < count < 20 for count in forwarded(result).values())
    errors = result.per_frame["error_norm"][result.per_frame["detected"][:, 0]]
    assert np.mean(errors**2, axis=1).max() < 1.2 * (1 + len(keys["network.relays"]))


def test_each_relay_of_a_group_is_counted_and_measured_by_its_own_bursts():
    keys = DECODING | {"network.relays": [3], "channel.snr_db": 10.5}
    keys["channel.links"] = [{"from": "source", "to": "relay-1-3", "gain_db": -200}]
    result = run("direct", keys, frames=30)
    assert result.frames_heard_from == forwarded(result)
    assert [0 < count < 30 for count in forwarded(result).values()] == [True, True, False]
    assert [link.gain_db for link in result.links[1:3]] == pytest.approx([0, 0], abs=0.5)
    assert result.links[3].gain_db is None


@pytest.mark.slow
@pytest.mark.parametrize(
    "keys",
    [
        {"frame.modulation": "bpsk", "channel.snr_db": 13},
        {"frame.modulation": "8psk", "frame.code": "convolutional", "channel.snr_db": 12},
        {"frame.modulation": "16qam", "channel.snr_db": 24},
        {"channel.delays_s": [0, 2e-6], "channel.powers_db": [0, -6], "channel.snr_db": 25},
        {"radio.tx_latency_samples": 53.4, "radio.rx_latency_samples": 31, "channel.snr_db": 20},
    ],
    ids=["bpsk", "coded 8psk", "16qam", "echoes", "latency"],
)
def test_two_decoding_hops_carry_every_frame(keys):
    cut = links(source_destination=-200, relay1_destination=-200)
    assert (
        run("direct", DECODING | cut | keys | {"network.relays": [1, 1]}, frames=6).frames_ok == 6
    )


@pytest.mark.slow
def test_the_copy_stays_in_step_with_the_direct_path_on_poor_clocks():
    keys = DECODING | links(source_relay1=20) | {"network.sync": "burst", "frame.symbols": 10_000}
    keys |= {"nodes.source.exact_ppm": 25, "nodes.relay.exact_ppm": -25, "channel.snr_db": 12}
    assert run("direct", keys, frames=8).sources[0].sinr_db == pytest.approx(15, abs=0.4)


@pytest.mark.slow
def test_threads_processes_and_a_replay_agree(tmp_path):
    keys = FADING | {"network.relays": [2], "receiver.estimator": "perfect"}
    threads = run("direct", keys, frames=20, record=tmp_path)
    processes = run("direct", keys, frames=20, processes=True)
    assert forwarded(processes) == forwarded(threads)
    for other in (processes, sdrwsn.replay(tmp_path)):
        assert (other.bit_errors, other.links) == (threads.bit_errors, threads.links)
        assert other.frames_heard_from == threads.frames_heard_from


@pytest.mark.slow
def test_an_amplifying_relay_beside_a_decoding_one_does_without_numba():
    code = """
import sys, sdrwsn, sdrwsn.network.processes
from sdrwsn.config.flowgraph import Derived
from sdrwsn.nodes.own_parts import relay_rule
keys = {"network.relays": [2], "nodes.relay-1-2.relay": "decode"}
for name in ("relay-1-1", "relay-1-2"):
    relay_rule(Derived(sdrwsn.load_flowgraph(keys)).view, name)
    print("numba" in sys.modules)
"""
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "False\nTrue\n"


@pytest.mark.slow
def test_the_relays_of_a_pair_are_told_apart_among_echoes():
    keys = DECODING | {"network": {"relays": [2], "relay": "decode"}, "channel.snr_db": 14}
    result = run("multipath", keys, frames=30)
    assert result.frames_heard_from == pytest.approx(forwarded(result), abs=2)
    assert 10 < min(forwarded(result).values()) < 28


@pytest.mark.parametrize("num_relays", [3, 8, 20])
def test_who_sent_is_told_from_the_default_pilots_among_three_equal_paths(num_relays):
    layout = sdrwsn.load_flowgraph("direct", {"network.relays": [num_relays]}).layout
    pilots, rng = layout.pilot_symbols[1], np.random.default_rng(num_relays)
    link = LinkEstimator(pilots, 3, layout.pulse, make_estimator=None, max_cfo=0)
    for _ in range(10):
        sending = rng.random(num_relays) < 0.6
        received = 0.01 * complex_normal(rng, len(pilots), 3)
        for lag in range(3):
            gains = sending[:, None] * np.exp(2j * np.pi * rng.random((num_relays, 3)))
            received[lag:] += pilots[: len(pilots) - lag] @ gains
        assert link.who_sent(received).tolist() == sending.tolist()


def test_a_run_that_its_relay_keeps_back_says_so():
    keys = DECODING | links(source_destination=-200) | {"channel.snr_db": 6}
    message = run("direct", keys, frames=8).diagnosis.message
    assert "relay-1 forwarded 0 of 8 frame(s), and 8 failed their CRC" in message


def test_relays_that_cannot_separate_the_sources_are_refused():
    with pytest.raises(sdrwsn.InputError, match=r"relay-2-3 has one antenna.*separate 2 sources"):
        sdrwsn.load_flowgraph("three-hop", {"nodes.relay-2-3.relay": "decode"})
