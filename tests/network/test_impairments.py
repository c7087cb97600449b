"""Networks on imperfect radios. benchmarks/errors.py measures the same at full length."""

import numpy as np
import pytest
from support import cut, qpsk_ber, run, through

import sdrwsn

OPPOSITE_CLOCKS = {"nodes.source.exact_ppm": 25, "nodes.destination.exact_ppm": -25}


def test_source_offsets_are_tracked_without_updates():
    result = run("three-hop", {"channel.snr_db": 4, "channel.source_cfo": 0.02}, frames=150)
    assert result.ber <= 7e-3
    assert result.update_rate <= 0.02
    assert abs(result.sources[0].cfo_hz - result.sources[1].cfo_hz) > 2000


@pytest.mark.slow
def test_beacons_keep_free_running_nodes_together():
    settings = {"channel.snr_db": 4, "network.sync": "beacon", "radio.ppm": 2.5}
    result = run("three-hop", settings, frames=150)
    followers = result.nodes[1:]
    assert all(node.lock_cycle < 20 and not node.relocks + node.late_bursts for node in followers)
    assert result.frames_detected == 300
    ideal = run("three-hop", {"channel.snr_db": 4 - 1.5}, frames=150)
    assert result.ber < ideal.ber
    assert abs(result.sources[0].cfo_hz - result.sources[1].cfo_hz) < 200


@pytest.mark.slow
def test_a_follower_finds_the_beacon_again_after_drifting_away():
    settings = {"network.sync": "beacon", "network.relays": [1], "network.warmup_cycles": 1}
    settings |= {"nodes.relay.exact_ppm": 150, "radio.frequency_hz": 100e6, "frame.symbols": 200}
    settings |= {"channel.snr_db": 20, "radio.start_cycles": 0, "nodes.source.off_cycles": [5, 255]}
    settings["channel.links"] = [{"from": "source", "to": "destination", "gain_db": -200}]
    result = run("direct", settings, frames=300)
    assert result.nodes[1].relocks == 1
    assert result.frames_ok >= 48


def test_a_node_that_never_hears_a_beacon_sends_nothing():
    cut = [{"from": "source-1", "to": "relay-1-2", "gain_db": -200}]
    result = run("sync-beacon", {"channel.links": cut, "channel.snr_db": 25}, frames=5)
    (deaf,) = (node for node in result.nodes if node.lock_cycle is None and node.name != "source-1")
    assert (deaf.name, deaf.bursts, result.frames_ok) == ("relay-1-2", 0, 10)


@pytest.mark.parametrize("direct_gain_db", [0, -200])
def test_burst_mode_relays_between_the_worst_clocks(direct_gain_db):
    settings = {"network.relays": [1], "network.sync": "burst", "channel.snr_db": 20}
    settings |= OPPOSITE_CLOCKS | {"nodes.relay.exact_ppm": -25}
    settings["channel.links"] = [{"from": "source", "to": "destination", "gain_db": direct_gain_db}]
    result = run("direct", settings, frames=100)
    assert result.frames_ok >= 99
    assert result.sources[0].cfo_hz == pytest.approx(50e-6 * 915e6, rel=1e-3)
    relayed_snr = 100 * 100 / 201
    expected_db = 10 * np.log10(relayed_snr + 100 * (direct_gain_db == 0))
    assert result.sources[0].sinr_db == pytest.approx(expected_db, abs=0.4)


def test_a_direct_link_loses_no_frame_to_a_radio_s_jitter():
    settings = {"network.sync": "burst", "radio.preset": "pluto", "channel.snr_db": 30}
    assert run("direct", settings | {"frame.symbols": 200}, frames=60).frames_ok == 60
    with pytest.raises(sdrwsn.InputError, match=r"frame\.guard must be over 4730"):
        run("direct", settings | {"frame.symbols": 200, "frame.guard": 2600})


@pytest.mark.parametrize(("symbols", "training"), [(100, 50), (148, 100), (164, 100)])
def test_a_short_frame_s_known_symbols_are_not_taken_for_dc(symbols, training):
    settings = {"channel.snr_db": 30, "frame.symbols": symbols, "frame.training": training}
    assert run("direct", settings, frames=60).sources[0].sinr_db == pytest.approx(30, abs=0.6)


def test_a_source_that_finishes_early_is_not_reported_as_weak(tmp_path):
    (tmp_path / "short").write_bytes(bytes(300))
    settings = {"channel.fading": "none", "payload.files": ["", tmp_path / "short"]}
    links = run("two-hop", settings, frames=40).links
    assert [link.gain_db for link in links] == pytest.approx([-12] * 4 + [0] * 6, abs=0.6)


def test_a_burst_relay_is_silent_while_its_source_is():
    result = run("sync-burst", {"nodes.source.off_cycles": [8, 18]}, frames=20)
    assert result.nodes[1].bursts == result.frames_ok == 10


def test_unknown_timing_and_offset_cost_under_three_tenths_of_a_db():
    settings = {"network.sync": "burst", "channel.snr_db": 10} | OPPOSITE_CLOCKS
    result = run("direct", settings, frames=600)
    assert result.frames_ok / 600 > (1 - qpsk_ber(10 - 0.3)) ** 1800


@pytest.mark.parametrize("name", ["sync-shared", "sync-beacon", "sync-burst"])
def test_lost_samples_are_counted_and_cost_few_frames(name):
    settings = {"radio.losses_per_s": 15, "channel.snr_db": 30}
    result = run(name, settings, frames=60)
    gaps = result.gaps + sum(node.gaps for node in result.nodes)
    assert 0 < result.gaps < gaps
    assert result.lost_samples == (0 if name == "sync-burst" else 1000 * result.gaps)
    assert result.frames_ok >= result.frames_sent - 2 * result.gaps


@pytest.mark.parametrize("estimator", ["beacon", "sm-nlms", "rls", "ls"])
def test_pilots_show_which_relay_is_weak_or_dead(estimator):
    weak = {"from": "relay-1-2", "to": "destination", "gain_db": -15}
    settings = {"channel.fading": "none", "channel.links": [weak], "channel.source_cfo": 0.02}
    settings |= {"nodes.relay-1-3.off_cycles": [0, 99], "receiver.estimator": estimator}
    result = run("two-hop", settings, frames=30)
    assert result.frames_ok == 60
    gains = {"source-1": 0, "source-2": 0, "relay-1-1": 0, "relay-1-2": -15, "relay-1-3": None}
    for link in result.links:
        expected = gains[link.sender]
        assert link.gain_db == pytest.approx(expected, abs=0.6)
        assert link.snr_db == pytest.approx(None if expected is None else 18 + expected, abs=0.9)


@pytest.mark.slow
def test_separate_radios_stay_paired_as_their_clocks_part():
    """By the end, one antenna's count is more than half a cycle ahead of the other's."""
    settings = {"network.destinations": 2, "network.separate_destinations": True}
    settings |= {"network.sync": "burst", "radio.frequency_hz": 100e6, "radio.jitter_s": 0}
    settings |= {"nodes.destination-1.exact_ppm": 200, "nodes.destination-2.exact_ppm": -200}
    settings |= {"frame.symbols": 80, "frame.training": 20, "radio.start_cycles": 0}
    result = run("direct", settings | {"channel.snr_db": 14}, frames=1500)
    assert result.frames_ok == result.frames_detected == 1500
    assert result.sources[0].sinr_db > 16


def receive_sequences(flowgraph, samples, chunk_samples):
    chunks = cut([sdrwsn.Chunk(samples)], lambda: chunk_samples)
    packets = np.concatenate([chunk.data for chunk in through(sdrwsn.Receiver(flowgraph), chunks)])
    return packets["sequence"][packets["intact"] & (packets["source"] == 0)].tolist(), packets


@pytest.mark.parametrize("antenna", [0, 1])
@pytest.mark.slow
def test_a_radio_that_loses_samples_unnoticed_is_paired_again(tmp_path, antenna):
    flowgraph = sdrwsn.load_flowgraph("sync-beacon", {"channel.snr_db": 22})
    sdrwsn.run(flowgraph, frames=60, record=tmp_path)
    samples = sdrwsn.open_iq(tmp_path).read()
    _, before = receive_sequences(flowgraph, samples, 50_000)
    at, lost = len(samples) // 4, round(5.4 * flowgraph.layout.cycle_samples)
    samples[at:, antenna] = np.pad(samples[at + lost :, antenna], (0, lost))
    sequences, after = receive_sequences(flowgraph, samples, 50_000)
    assert sequences[-25:] == list(range(35, 60))
    assert receive_sequences(flowgraph, samples, 3001)[0] == sequences
    # Both antennas are in use again: one alone would double the spread.
    spreads = [abs(packets["symbols"][-40:-20]).var() for packets in (before, after)]
    assert spreads[1] == pytest.approx(spreads[0], rel=0.2)


def test_a_payload_that_repeats_does_not_unpair_separate_radios(tmp_path):
    (tmp_path / "zeros").write_bytes(bytes(214 * 60))
    settings = {"payload.files": [str(tmp_path / "zeros")] * 2, "channel.snr_db": 25}
    assert run("sync-beacon", settings).frames_ok == 120


def test_relays_never_reach_full_scale(tmp_path):
    settings = {"network.relay_gain": 30, "radio.tx_level_dbfs": -10, "channel.snr_db": 60}
    run("direct", settings | {"network.relays": [1]}, frames=3, record=tmp_path)
    assert 0.9 < abs(sdrwsn.open_iq(tmp_path).read()).max() < 0.96
