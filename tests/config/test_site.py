"""Powers, positions and measured links, as a flowgraph gives them."""

import gzip
import math
import shutil

import numpy as np
import pytest
from support import run

import sdrwsn
from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.storing import from_stored, to_stored
from sdrwsn.emulator.world import World

K7 = """{"location": "nowhere", "node_count": 4, "channels": [11, 26]}
datetime,src,dst,channel,mean_rssi,pdr,tx_count
2020-01-01T00:00:00.0,1,2,11,-70.5,1.0,100
2020-01-01T00:00:01.0,1,2,26,-80.5,0.9,100
2020-01-01T00:00:02.0,1,2,26,0,0.0,100
2020-01-01T00:00:03.0,2,1,11,-50.0,1.0,100
2020-01-01T00:00:04.0,2,10,,-78.0,1.0,100
2020-01-01T00:00:05.0,1,10,11,-88.0,0.5,100
2020-01-01T00:00:06.0,1,10,26,,,100
2020-01-01T00:00:07.0,1,3,11,-60.0,1.0,100
"""
RELAYED = {"network.relays": [1], "network.relay_gain": "auto", "channel.fading": "none"}
IDS = {"nodes.source.k7_id": 1, "nodes.relay.k7_id": 2, "nodes.destination.k7_id": 10}
PLACED = RELAYED | {
    "channel.path_loss_exponent": 3,
    "channel.reference_distance_m": 10,
    "nodes.source.position_m": [0, 0],
    "nodes.relay.position_m": [3, 0, 4],
    "nodes.destination.position_m": [0, -20],
}


def gains_db(keys):
    """Source to destination, source to relay, and relay to destination."""
    return [link.gain_db for link in Derived(sdrwsn.load_flowgraph(keys)).links.values()]


def measured(folder, content=K7):
    path = folder / "site.k7"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return RELAYED | IDS | {"channel.k7": path}


def test_a_budget_is_shared_by_weight_and_shows_in_the_samples():
    keys = RELAYED | {"network.total_power_db": 3, "nodes.source.tx_power_db": 6}
    result = run("direct", keys | {"channel.snr_db": 25}, frames=20)
    weight = 10**0.6
    powers_db = [3 + 10 * math.log10(share / (1 + weight)) for share in (weight, 1)]
    assert list(result.tx_power_db.values()) == pytest.approx(powers_db)
    assert result.total_power_db == 3
    assert [link.snr_db - 25 for link in result.links] == pytest.approx(powers_db, abs=0.5)
    assert [link.gain_db for link in result.links] == pytest.approx([0, 0], abs=0.2)
    assert result.sources[0].sinr_db == pytest.approx(25 + 2.5, abs=0.5)


def test_the_loudest_power_that_is_allowed_is_not_clipped():
    peaks = []
    tap = sdrwsn.Tap(lambda chunk: peaks.append(abs(chunk.data).max()))
    keys = {"radio.tx_level_dbfs": -10, "nodes.source.tx_blocks": [tap]}
    run("direct", keys | {"radio.tx_power_db": 5.4}, frames=5)
    assert 0.85 < max(peaks) < 0.95
    with pytest.raises(sdrwsn.InputError, match=r"source-1 would clip.*tx_level_dbfs = -11"):
        sdrwsn.load_flowgraph(keys | {"radio.tx_power_db": 5.7})


def test_gains_follow_the_distance_and_a_links_own_gain_adds():
    wall = {"channel.links": [{"from": "source", "to": "relay", "gain_db": -2}]}
    expected = [-30 * math.log10(metres / 10) for metres in (20, 5, math.sqrt(425))]
    assert gains_db(PLACED | wall) == pytest.approx(np.add(expected, [0, -2, 0]))


def test_shadowing_is_normal_in_db_reciprocal_and_seeded():
    keys = {"network.relays": [20, 20], "channel.overhearing": True, "channel.shadowing_db": 6}
    derived = Derived(sdrwsn.load_flowgraph(RELAYED | keys))
    first, second = (derived.topology.groups[group] for group in ("relay-1", "relay-2"))

    def drawn(seed, senders, listeners):
        fans = World(derived, seed).fans
        group = listeners[0].rpartition("-")[0]
        return 20 * np.log10([abs(fans[n][group].gains(np.zeros(1), 0)[0]) for n in senders])

    forth = drawn(1, first, second)
    assert forth.mean() == pytest.approx(0, abs=0.9)
    assert forth.std() == pytest.approx(6, abs=0.6)
    np.testing.assert_allclose(forth, drawn(1, second, first).T, atol=1e-4)
    assert abs(np.corrcoef(forth.ravel(), drawn(2, first, second).ravel())[0, 1]) < 0.15


@pytest.mark.parametrize(
    "content",
    [
        K7,
        gzip.compress(K7.encode()),
        K7.replace("\n", "\r\n").encode("utf-8-sig"),
        K7.replace(",", ";").replace(".5;", ",5;").encode("utf-16"),
        K7.partition("\n")[2] + "\n\n",
    ],
    ids=["plain", "gzip", "windows", "spreadsheet", "no header"],
)
def test_a_measured_gain_is_the_mean_rssi_of_its_direction(tmp_path, content):
    assert gains_db(measured(tmp_path, content)) == [2, 14.5, 12]


def test_a_link_never_heard_on_the_chosen_channel_is_cut(tmp_path):
    keys = measured(tmp_path) | {"channel.k7_channel": 26, "channel.k7_reference_dbm": -80}
    with pytest.warns(sdrwsn.InputWarning, match=r"1 link.*source-1 to destination-1 \(1 to 10\)"):
        assert gains_db(keys) == [-math.inf, -0.5, 2]


@pytest.mark.parametrize(
    ("content", "keys", "message"),
    [
        (K7, {"nodes.relay.k7_id": 7}, "no node 7, the k7_id of relay-1-1; it has 1, 2, 3, 10"),
        (K7, {"nodes.relay.k7_id": None}, "set nodes.relay-1-1.k7_id"),
        (K7, {"nodes.relay.k7_id": "01"}, "source-1 and relay-1-1 both have the k7_id 1"),
        (K7, {"channel.path_loss_exponent": 2}, "both give the links' gains"),
        (K7.replace(",,-78", ",11,-78"), {"channel.k7_channel": 12}, "it has 11, 26"),
        (K7.replace("-70.5", "70.5"), {}, "line 3: mean_rssi must be dBm"),
        (K7[:-12], {}, "line 10 has 5 cells, not 7"),
        (gzip.compress(K7.encode())[:-30], {}, "cut short"),
        (b"\x89PNG\0", {}, "not a k7 file"),
        (K7, {"channel.k7": "absent.k7"}, "absent.k7: No such file"),
    ],
    ids=range(10),
)
def test_a_k7_file_that_cannot_serve_is_refused(tmp_path, content, keys, message):
    with pytest.raises(sdrwsn.InputError, match=message):
        sdrwsn.load_flowgraph(measured(tmp_path, content) | keys)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"network.total_power_db": 0, "network.relay_gain": 1}, "cannot be kept by relay-1-1"),
        ({"nodes.destination.tx_power_db": 1}, "the destination sends nothing"),
        ({"nodes.destination.position_m": None}, "set nodes.destination.position_m"),
        ({"nodes.relay.position_m": [0, 0]}, "source-1 and relay-1-1 stand so close"),
        ({"nodes.relay.position_m": [1]}, "a list of 2 to 3 entries"),
    ],
)
def test_powers_and_positions_that_make_no_sense_are_refused(keys, message):
    with pytest.raises(sdrwsn.InputError, match=message):
        sdrwsn.load_flowgraph(PLACED | keys)


def test_a_capture_needs_no_k7_file_and_opens_none(tmp_path):
    (site := tmp_path / "site").mkdir()
    flowgraph = sdrwsn.load_flowgraph(measured(site) | {"receiver.estimator": "perfect"})
    live = sdrwsn.run(flowgraph, frames=4, record=tmp_path / "capture")
    shutil.rmtree(site)
    again = sdrwsn.replay(tmp_path / "capture")
    assert (again.frames_ok, again.links) == (4, live.links)
    stored = to_stored(flowgraph)
    stored["channel"]["k7"] = str(site / "site.k7")
    assert from_stored(stored, "", "").channel.k7_rssi_dbm == flowgraph.channel.k7_rssi_dbm


@pytest.mark.slow
def test_the_plot_has_the_true_positions():
    figure = sdrwsn.plot(run("direct", PLACED | {"channel.snr_db": 25}, frames=2))
    (axes,) = (axes for axes in figure.axes if axes.get_xlabel() == "x, m")
    places = {name.get_text(): name.xy for name in axes.texts}
    assert places == {"source-1": (0, 0), "relay-1-1": (3, 0), "destination": (0, -20)}
