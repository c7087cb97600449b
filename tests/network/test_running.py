"""Whole networks over real sockets. benchmarks/errors.py measures the same at full length."""

import hashlib
import io
from functools import partial

import numpy as np
import pytest
from support import complex_normal, public_data, qpsk_ber, run

import sdrwsn
from sdrwsn.config.flowgraph import Derived
from sdrwsn.emulator.air import Air
from sdrwsn.network import placement
from sdrwsn.phy.polyphase import interpolator


class Selective:
    def forward(self, burst):
        return None


def known_channel_ber(snr_db, num_draws):
    """MMSE on the 2-4-4-3 network, straight from the paper's signal model: mean and spread."""
    rng, variance = np.random.default_rng(0), 10 ** (-snr_db / 10)
    sending, rows = np.eye(2, 10), []
    for first_noise in (2, 6, None):
        rows.append(complex_normal(rng, num_draws, 3, sending.shape[-2]) @ sending)
        if first_noise:
            sending = complex_normal(rng, num_draws, 4, sending.shape[-2]) @ sending
            sending = sending + np.sqrt(variance) * np.eye(4, 10, first_noise)
    mix = np.concatenate(rows, axis=1)
    total = mix @ mix.conj().mT + variance * np.eye(9)
    gain = np.diagonal(mix.conj().mT @ np.linalg.solve(total, mix), axis1=1, axis2=2)[:, :2].real
    bers = np.vectorize(qpsk_ber)(10 * np.log10(gain / (1 - gain))).mean(axis=1)
    return bers.mean(), bers.std()


def test_three_hops_reach_the_known_channel_ber_and_the_estimators_come_close(tmp_path):
    settings = {"channel.snr_db": 4, "receiver.estimator": "perfect"}
    perfect = run("three-hop", settings, frames=500, record=tmp_path)
    mean, spread = known_channel_ber(4, 10_000)
    assert perfect.ber == pytest.approx(mean, abs=2.5 * spread / np.sqrt(500))
    for estimator in ("beacon", "sm-nlms"):
        result = sdrwsn.replay(tmp_path, {"receiver.estimator": estimator})
        assert perfect.ber < result.ber <= 5e-3
        assert 0 < result.update_rate <= 0.15


def test_tracking_pays_under_clarke_fading(tmp_path):
    beacon = run("fading", frames=250, record=tmp_path)
    for result in (beacon, sdrwsn.replay(tmp_path, {"receiver.estimator": "sm-nlms"})):
        assert result.ber <= 3e-4
        assert result.update_rate <= 0.35
    assert sdrwsn.replay(tmp_path, {"receiver.estimator": "ls"}).ber > 3e-4


@pytest.mark.parametrize("snr_db", [3, 8])
def test_a_direct_link_meets_the_closed_form(snr_db):
    result = run("direct", {"channel.snr_db": snr_db}, frames=100)
    assert qpsk_ber(snr_db + 0.15) < result.ber < qpsk_ber(snr_db - 0.5)
    assert result.sources[0].sinr_db == pytest.approx(snr_db, abs=0.3)
    assert (result.frames_detected, result.bits) == (100, 100 * 1800)


@pytest.mark.parametrize(
    "settings",
    [
        {"channel.fading": "clarke", "channel.doppler": 2e-4, "channel.source_cfo": 0.01},
        {"network.relay_gain": 0.5, "nodes.relay-1-1.off_cycles": [0, 12]},
        {"network.relay_gain": "auto", "network.relay_delay_cycles": 1},
        {"channel.rician_k_db": 6},
    ],
)
def test_the_truth_describes_what_is_on_the_air(settings):
    perfect = run("two-hop", settings | {"receiver.estimator": "perfect"}, frames=20)
    tracked = run("two-hop", settings | {"receiver.estimator": "nlms"}, frames=20)
    assert 0 < perfect.sources[0].sinr_db - tracked.sources[0].sinr_db < 2
    assert np.median(tracked._history.channel_errors()) < 0.03


@pytest.mark.parametrize(
    "network",
    [
        {"sources": 3, "relays": [5], "destinations": 2},
        {"sources": 1, "relays": [2, 1, 3, 2], "destinations": 1, "relay_gain": "auto"},
        {"sources": 4, "relays": [], "destinations": 6},
    ],
)
def test_networks_of_other_shapes_deliver(network):
    frame = {"symbols": 333, "training": 51, "samples_per_symbol": 3}
    result = run({"network": network, "frame": frame, "channel": {"snr_db": 35}}, frames=10)
    assert result.frames_ok == result.frames_sent == 10 * network["sources"]


def test_relays_alone_carry_frames_when_the_direct_link_is_gone():
    cut = [{"from": "source", "to": "destination", "gain_db": -200}]
    assert run("two-hop", {"channel.links": cut, "channel.snr_db": 30}, frames=10).frames_ok == 20


@pytest.mark.parametrize("sync", ["shared", "beacon"])
def test_bursts_and_their_precursors_reach_the_air_before_it_is_heard(monkeypatch, sync):
    margins, transmit = [], Air.transmit

    def noting(air, node, burst):
        margins.append(air._radios[node].oscillator.to_true(burst.time) - air.time)
        transmit(air, node, burst)

    monkeypatch.setattr(Air, "transmit", noting)
    settings = {"channel.profile": "epa", "network.relay_delay_cycles": 1, "network.sync": sync}
    assert run("two-hop", settings, frames=40).frames_ok > 0
    assert min(margins) >= interpolator().reach


@pytest.mark.slow
def test_threads_and_processes_agree_on_multipath():
    settings = {"channel.profile": "eva", "network.relay_delay_cycles": 1}
    threads, processes = (run("two-hop", settings, frames=10, processes=p) for p in (False, True))
    assert threads.to_dict() | {"wall_seconds": 0} == processes.to_dict() | {"wall_seconds": 0}
    assert not any(node.late_bursts for node in threads.nodes)


def test_threads_and_processes_agree_and_the_seed_matters():
    settings = {"channel.snr_db": 14}
    threads, processes = (run("two-hop", settings, frames=30, processes=p) for p in (False, True))
    assert 0 < threads.frames_ok < 60
    assert threads.to_dict() | {"wall_seconds": 0} == processes.to_dict() | {"wall_seconds": 0}
    assert run("two-hop", settings, frames=30, seed=1).payload_sha256 != threads.payload_sha256


@pytest.mark.slow
@pytest.mark.parametrize(
    ("settings", "limit"),
    [
        ({}, "_RECEIVER_SAMPLES"),
        (
            {"network.sync": "beacon", "channel.profile": "eva", "radio.leak_db": -10},
            "_AIR_SAMPLES",
        ),
    ],
)
def test_more_cores_change_nothing(settings, limit, monkeypatch, tmp_path):
    flowgraph = sdrwsn.load_flowgraph("three-hop", {"network.relays": [2, 2]} | settings)
    go = partial(sdrwsn.run, flowgraph, frames=12, record_nodes=["all"])
    here = go(record=tmp_path / "here")
    monkeypatch.setattr(placement, limit, 0)
    monkeypatch.setattr(placement, "_LEAST_STAGE_NODES", 1)
    monkeypatch.setattr(placement, "usable_cores", lambda: 2)
    monkeypatch.delattr(Air, "step")  # So this process cannot be the emulator.
    apart = go(record=tmp_path / "apart")
    assert here.frames_ok > 6
    assert here.to_dict() | {"wall_seconds": 0} == apart.to_dict() | {"wall_seconds": 0}
    for name in ("destination.sigmf-data", "relay-1-2.sigmf-data", "relay-2-1.sigmf-data"):
        assert (tmp_path / "here" / name).read_bytes() == (tmp_path / "apart" / name).read_bytes()


@pytest.mark.parametrize(
    ("settings", "frames", "cores", "num_processes", "first_stage_hops"),
    [
        ({}, 100, 2, 0, 0),
        ({}, 10**6, 1, 0, 0),
        ({"network.relay": Selective}, 10**6, 2, 0, 0),
        ({}, 10**6, 2, 1, 0),
        ({"network.relays": [8, 8, 8, 8]}, 10**6, 2, 2, 3),
        ({"network.relays": [20, 20], "channel.overhearing": True}, 10**6, 2, 1, 0),
    ],
)
def test_only_long_runs_of_built_in_parts_get_processes(
    settings, frames, cores, num_processes, first_stage_hops, monkeypatch
):
    monkeypatch.setattr(placement, "usable_cores", lambda: cores)
    monkeypatch.setattr(placement, "Child", lambda *_: io.StringIO())
    derived = Derived(sdrwsn.load_flowgraph("three-hop", settings))
    with placement.placing(derived, frames, has_head_start=True) as placed:
        assert (len(placed.children), placed.first_stage_hops) == (num_processes, first_stage_hops)


def test_a_missed_frame_counts_half_its_bits_wrong():
    result = run("direct", {"channel.snr_db": 30, "nodes.source.off_cycles": [6, 9]}, frames=10)
    assert (result.frames_detected, result.frames_ok, result.bit_errors) == (7, 7, 3 * 900)
    silent = run("direct", {"nodes.source.off_cycles": [0, 99]}, frames=2)
    assert (silent.ber, silent.update_rate, silent.sources[0].sinr_db) == (0.5, None, None)


def test_files_arrive_and_missing_frames_are_listed(tmp_path):
    contents = [np.random.default_rng(0).bytes(2000), bytes(1000)]
    files = [tmp_path / "photo.jpg", tmp_path / "zeros"]
    for path, content in zip(files, contents, strict=True):
        path.write_bytes(content)
    settings = {"channel.snr_db": 35, "payload.files": list(map(str, files))}
    settings["nodes.source-2.off_cycles"] = [5, 7]
    first, second = run("two-hop", settings, receive=tmp_path / "out").sources
    assert (tmp_path / "out" / "source-1.jpg").read_bytes() == contents[0]
    assert first.payload_sha256 == hashlib.sha256(contents[0]).hexdigest()
    assert (first.missing_frames, second.missing_frames) == ([], [(1, 2)])
    assert (tmp_path / "out" / "source-2.bin").stat().st_size == 1000
    with pytest.raises(sdrwsn.InputError, match=r"source-1\.jpg exists; pass --force"):
        run("two-hop", settings, receive=tmp_path / "out")
    with pytest.raises(sdrwsn.InputError, match=r"photo\.jpg needs 10 frames"):
        run("two-hop", settings, frames=3)


def test_an_empty_file_arrives_empty(tmp_path):
    (tmp_path / "empty").touch()
    settings = {"channel.snr_db": 20, "payload.files": [str(tmp_path / "empty")]}
    assert run("direct", settings, receive=tmp_path).sources[0].missing_frames == []
    assert (tmp_path / "source-1.bin").read_bytes() == b""


@pytest.mark.parametrize("rate_hz", [None, 9.9])
def test_frames_cross_a_measured_channel(rate_hz):
    path = public_data("mimo-csi/intel_3x2_clean.npy")
    channel = {"fading": "trace", "trace": str(path), "trace_rate_hz": rate_hz, "snr_db": 28}
    result = run({"network": {"sources": 2, "destinations": 3}, "channel": channel}, frames=40)
    assert result.frames_ok == 80
    rows = np.load(path)[4:44] if rate_hz is None else np.load(path)[:2]
    gains_db = 10 * np.log10(np.mean(abs(rows) ** 2, axis=0)).T.ravel()
    np.testing.assert_allclose([link.gain_db for link in result.links], gains_db, atol=0.3)


@pytest.mark.parametrize("estimator", ["beacon", "sm-nlms"])
@pytest.mark.parametrize("snr_db", [10, 25])
@pytest.mark.slow
def test_the_varying_bound_tracks_at_its_defaults_at_any_snr(estimator, snr_db):
    keys = {"receiver.estimator": estimator, "channel.snr_db": snr_db, "channel.doppler": 3e-4}
    auto, varying = (
        run("fading", keys | {"receiver.bound": b}, frames=25) for b in ("auto", "varying")
    )
    assert varying.bit_errors <= 3 * auto.bit_errors + 30
    assert varying.update_rate < 0.7


def test_from_zero_the_estimators_are_no_longer_the_fit_to_the_training(tmp_path):
    keys = {"channel.snr_db": 4, "receiver.start": "zero"}
    beacon = run("three-hop", keys, frames=40, record=tmp_path)
    frozen, rls = (sdrwsn.replay(tmp_path, {"receiver.estimator": name}) for name in ("ls", "rls"))
    assert (
        frozen.bit_errors
        == sdrwsn.replay(tmp_path, {"receiver.estimator": "ls", "receiver.start": "fit"}).bit_errors
    )
    assert rls.bit_errors == pytest.approx(frozen.bit_errors, rel=0.15)
    assert 1.2 * frozen.bit_errors < beacon.bit_errors < 3 * frozen.bit_errors
