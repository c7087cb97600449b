"""Networks of radios whose timestamps are not antenna times."""

import numpy as np
import pytest
from support import run

import sdrwsn
from sdrwsn.config.faults import FAULT_KEYS
from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.schema import Channel

SAME = {"radio.tx_latency_samples": 53.4, "radio.rx_latency_samples": 31.0}
LATENCIES = {
    "source": (53.4, 31.0),
    "relay-1-1": (20.2, 70.7),
    "relay-1-2": (96.0, 45.3),
    "relay-2-1": (14.0, 3.3),
    "relay-2-2": (66.6, 88.1),
    "destination": (0.0, 120.5),
}
DIFFERENT = {
    f"nodes.{name}.{side}_latency_samples": value
    for name, pair in LATENCIES.items()
    for side, value in zip(("tx", "rx"), pair, strict=True)
}
DEAF = SAME | {"radio.leak_db": -200}
VIRTUAL = {"radio.device": "driver=sdrwsn", "radio.frequency_hz": 915e6, "radio.tx_gain_db": 20}


def chain(sync, relays=(2, 2), sources=1):
    """Only the last group reaches the destination, and nothing fades."""
    cut = ["source", *(f"relay-{hop}" for hop in range(1, len(relays)))]
    links = [{"from": name, "to": "destination", "gain_db": -200} for name in cut]
    network = {"sources": sources, "destinations": sources, "relays": list(relays)}
    return {
        "network": network | {"relay_gain": "auto", "sync": sync},
        "channel": {"snr_db": 35, "fading": "none", "links": links},
    }


def advances(result):
    return {node.name: node.advance_samples for node in result.nodes}


@pytest.mark.parametrize("sync", ["shared", "beacon"])
def test_relays_measure_their_round_trips_and_lose_at_most_the_first_frame(sync):
    result = run(chain(sync), DIFFERENT, frames=12, per_frame=True)
    assert result.per_frame["delivered"][1:].all()
    for name, advance in advances(result).items():
        assert advance == pytest.approx(sum(LATENCIES[name]) if "relay" in name else 0, abs=0.05)
    assert not any(node.late_bursts or node.relocks for node in result.nodes)


@pytest.mark.usefixtures("virtual_radio")
def test_the_virtual_device_has_the_same_latencies():
    result = run(chain("beacon", [2]), SAME | VIRTUAL, frames=10)
    assert result.frames_ok == 10
    assert advances(result)["relay-1-2"] == pytest.approx(84.4, abs=0.05)


def test_a_source_that_follows_a_beacon_measures_before_its_first_frame():
    keys = SAME | {"nodes.source-2.tx_latency_samples": 150.2, "radio.ppm": 2}
    result = run(chain("beacon", [3], sources=2), keys, frames=8)
    assert result.frames_ok == 16
    assert advances(result)["source-2"] == pytest.approx(181.2, abs=0.05)


def test_sources_on_a_shared_count_may_differ_by_the_equalisers_reach():
    keys = SAME | {"nodes.source-2.tx_latency_samples": 75.0}
    result = run(chain("shared", [3], sources=2), keys, frames=8, per_frame=True)
    assert result.per_frame["delivered"][1:].all()


def test_latencies_do_not_add_up_from_hop_to_hop_without_timestamps():
    keys = {"radio.tx_latency_samples": 130, "radio.rx_latency_samples": 100}
    result = run(chain("burst", [1, 1]), keys, frames=30, per_frame=True)
    assert result.per_frame["delivered"][14:].all()


@pytest.mark.filterwarnings("ignore:.*cannot hear itself")
@pytest.mark.parametrize("sync", ["shared", "beacon"])
def test_a_radio_that_cannot_hear_itself_takes_a_measured_advance(sync):
    keys = DIFFERENT | {"radio.leak_db": -200}
    assert run(chain(sync), keys, frames=6).frames_ok == 0
    keys |= {f"nodes.{name}.tx_advance_samples": sum(pair) for name, pair in LATENCIES.items()}
    assert run(chain(sync), keys, frames=6).frames_ok == 6


@pytest.mark.parametrize("sync", ["shared", "beacon"])
def test_uncorrected_hops_are_found_within_the_guard(sync):
    keys = DEAF | {"radio.max_latency_samples": 85, "channel.links": []}
    with pytest.warns(sdrwsn.InputWarning, match="set its tx_advance_samples = 84.4"):
        flowgraph = sdrwsn.load_flowgraph(chain(sync), keys)
    assert flowgraph.layout.guard == 16 + 85
    result = sdrwsn.run(flowgraph, frames=30, per_frame=True)
    assert result.frames_ok == 30
    assert (abs(result.per_frame["channel"]) > 1e-3).all()  # Every hop's copy was used.
    assert set(advances(result).values()) == {0, None}


@pytest.mark.parametrize("sync", ["shared", "beacon", "burst"])
def test_relays_that_hear_every_slot_forward_only_their_own(sync):
    relays = [1, 1] if sync == "burst" else [2, 2]
    keys = SAME | {"channel.overhearing": True, "radio.tx_carrier_dbfs": -55}
    result = run(chain(sync, relays), keys | {"radio.tx_ramp_samples": 20}, frames=12)
    assert result.frames_ok >= 11
    if sync != "burst":
        assert advances(result)["relay-2-1"] == pytest.approx(84.4, abs=0.2)


def test_an_overhearing_relay_has_a_signal_in_every_slot(tmp_path):
    def powers(overhearing):
        keys = {"channel.overhearing": overhearing, "network.relays": [1, 1]}
        flowgraph = sdrwsn.load_flowgraph(chain("shared"), keys)
        sdrwsn.run(flowgraph, frames=12, record=tmp_path, record_nodes="relay", overwrite=True)
        layout = flowgraph.layout
        heard = sdrwsn.open_iq(tmp_path / "relay-2-1.sigmf-meta").read()[layout.slot_start(13, 0) :]
        slots = heard[: layout.cycle_samples].reshape(3, -1)
        return list(np.mean(abs(slots) ** 2, axis=1) > 1e-3)

    assert powers(False) == [False, True, False]
    assert powers(True) == [True, True, False]


def test_the_known_channel_allows_for_latency():
    keys = {"receiver.estimator": "perfect", "channel.source_cfo": 0.02, "channel.snr_db": 20}
    ideal, late = (run("two-hop", keys | more, frames=8, per_frame=True) for more in ({}, SAME))
    sinrs = [result.per_frame["sinr_db"][1:] for result in (ideal, late)]
    np.testing.assert_allclose(*sinrs, atol=1)
    with pytest.raises(sdrwsn.InputError, match="uncorrected latency"):
        sdrwsn.load_flowgraph("two-hop", keys | DEAF)


def test_a_nodes_view_holds_nothing_of_the_emulators():
    told = {"receiver.max_cfo": 0.03, "radio.tx_level_dbfs": -30, "radio.ppm": 3}
    hidden = SAME | {"channel.snr_db": 1, "channel.source_cfo": 0.02, "radio.dc_dbfs": -20}
    hidden |= {"radio.exact_ppm": 2, "radio.off_cycles": [1, 2], "channel.overhearing": True}
    plain, faulty = (
        Derived(sdrwsn.load_flowgraph("sync-beacon", told | more)).view for more in ({}, hidden)
    )
    assert faulty._tables == plain._tables
    assert faulty._tables.channel == Channel()
    assert not any(hasattr(faulty.radios["relay-1-1"], key) for key in FAULT_KEYS)


def test_automatic_keys_are_shown_as_numbers_that_give_the_same_run():
    keys = {"network.sync": "beacon", "nodes.source-1.exact_ppm": 4, "channel.source_cfo": 0.02}
    automatic = run("two-hop", keys, frames=4)
    # 4 ppm of 915 MHz, at 500,000 symbols a second.
    assert automatic.resolved["receiver.max_cfo"] == pytest.approx(0.02 + 4 * 915 / 500_000)
    assert automatic.resolved["nodes.source-1.ppm"] == 4
    told = run("two-hop", keys | automatic.resolved, frames=4)
    assert (told.sources, told.resolved) == (automatic.sources, {})
