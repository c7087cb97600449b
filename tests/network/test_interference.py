"""Whole networks through tones and bursts. benchmarks/interference.py has longer runs."""

import numpy as np
import pytest
from rich.console import Console
from support import complex_normal, delivered, run, transmitted

import sdrwsn
from sdrwsn.report.summary import summary

RELAYED = {
    "network.relays": [1],
    "channel.snr_db": 20,
    "channel.links": [{"from": "source", "to": "destination", "gain_db": -200}],
}


def test_a_tone_is_reported_by_a_run_and_its_replay(tmp_path):
    settings = {"channel.snr_db": 20, "radio.tx_level_dbfs": -30}
    settings["channel.tones"] = [{"offset_hz": -60e3, "power_db": 10, "on_cycles": [4, 14]}]
    result = run("direct", settings, frames=10, record=tmp_path / "capture")
    assert result.frames_ok == 10
    assert result.to_dict()["tones"] == [
        {
            "listener": "destination",
            "offset_hz": pytest.approx(-60e3, abs=5),
            "level_dbfs": pytest.approx(-20, abs=0.1),
            "relative_db": pytest.approx(10, abs=0.3),
            "seconds": pytest.approx(10 * 2196e-6, rel=0.01),
        }
    ]
    assert sdrwsn.replay(tmp_path / "capture").tones == result.tones
    console = Console(record=True, width=120)
    console.print(summary(result))
    assert "destination: removed at -6" in console.export_text()


@pytest.mark.parametrize("name", ["sync-beacon", "sync-burst"])
def test_a_tone_costs_no_frame_between_free_running_radios(name):
    settings = {"channel.snr_db": 25, "radio.tx_level_dbfs": -27}
    result = run(name, settings | {"channel.tones": [{"offset_hz": 6e4, "power_db": 12}]}, frames=8)
    assert result.frames_ok == result.frames_sent
    radios = {"destination-1", "destination-2"} if name == "sync-beacon" else {"destination"}
    assert {tone.listener for tone in result.tones} == radios


def test_tones_that_a_relay_forwards_are_removed_from_its_slots():
    tones = [{"offset_hz": hz, "power_db": 25, "to": "relay"} for hz in (60e3, -111e3)]
    result = run(
        "direct", RELAYED | {"channel.tones": tones, "radio.tx_level_dbfs": -45}, frames=12
    )
    assert result.frames_ok == 12
    assert sorted(tone.offset_hz for tone in result.tones) == pytest.approx([-111e3, 60e3], abs=20)
    assert result.sources[0].sinr_db == pytest.approx(10 * np.log10(100 / 2), abs=1)


def test_a_tone_is_removed_where_echoes_gather_the_frames_power():
    settings = {"channel.delays_s": [0, 2e-6, 4e-6], "channel.powers_db": [0, -3, -6]}
    settings |= {"channel.snr_db": 30, "channel.fading": "block", "radio.tx_level_dbfs": -50}
    settings["channel.tones"] = [{"offset_hz": 3000, "power_db": 20}]
    assert run("direct", settings, frames=30).frames_ok == 30


def test_a_single_frame_is_found_under_strong_carrier_leakage():
    settings = {"channel.snr_db": 20, "radio.tx_level_dbfs": -50}
    settings["channel.tones"] = [{"offset_hz": 0, "power_db": 20}]
    assert run("direct", settings, frames=1).frames_ok == 1


def long_burst(to, first, stop):
    keys = {"to": to, "power_db": 50, "duration_s": 1, "interval_s": 1, "on_cycles": [first, stop]}
    return {"channel.noise_bursts": [keys]}


@pytest.mark.parametrize(
    ("sync", "to"),
    [("shared", "destination"), ("beacon", "relay"), ("burst", "relay"), ("burst", "destination")],
)
def test_a_long_burst_costs_only_the_frames_that_it_touches(sync, to, tmp_path):
    settings = RELAYED | {"network.sync": sync, "network.relay_gain": "auto"}
    settings |= {"radio.start_cycles": 0, "radio.dc_dbfs": -25, "network.warmup_cycles": 4}
    settings |= {"frame.symbols": 300} | ({} if sync == "shared" else {"radio.ppm": 20})
    # The cycle in which frame 0 passes `to`: each hop is 4 cycles on, as is the first frame.
    first = 4 + (4 if sync == "beacon" else 0) + (4 if to == "destination" else 0)
    # A follower needs the first 16 to learn the clock's rate, on which it coasts through the burst.
    settings |= long_burst(to, first + 16, first + 30)
    result = run("direct", settings, frames=36, receive=tmp_path)
    assert result.sources[0].missing_frames == [(16, 29)]
    assert result.links[-1].snr_db == pytest.approx(20, abs=1.5)
    assert not result.tones
    assert not any(node.relocks for node in result.nodes)


def test_a_relay_learns_its_dc_and_the_links_are_measured_after_a_burst_at_the_start(tmp_path):
    settings = RELAYED | {"radio.dc_dbfs": -20, "receiver.remove_tones": False}
    result = run("direct", settings | long_burst("relay", 0, 17), frames=24, receive=tmp_path)
    assert result.sources[0].missing_frames == [(0, 12)]
    result = run("direct", RELAYED | long_burst("destination", 0, 12), frames=24)
    assert result.links[-1].snr_db == pytest.approx(20, abs=1)


@pytest.mark.parametrize("seed", range(4))
def test_the_frame_straight_after_a_loud_burst_is_found(seed):
    flowgraph, rng = sdrwsn.load_flowgraph("direct"), np.random.default_rng(seed)
    sent = transmitted(flowgraph.layout, [b"first", b"second"])
    samples = np.r_[1000 * complex_normal(rng, 2000, 1), sent]
    samples += 0.1 * complex_normal(rng, *samples.shape)
    assert delivered(sdrwsn.Receiver(flowgraph)(samples.astype(np.complex64))) == [(0, 0), (0, 1)]


def test_threads_and_processes_hear_the_same_interference():
    settings = RELAYED | {"channel.tones": [{"offset_hz": 60e3, "to": "relay"}]}
    settings["channel.noise_bursts"] = [{"duration_s": 0.001, "interval_s": 0.01}]
    threads, processes = (run("direct", settings, frames=8, processes=p) for p in (False, True))
    assert 0 < threads.frames_ok < 8
    assert (threads.sources, threads.tones) == (processes.sources, processes.tones)
