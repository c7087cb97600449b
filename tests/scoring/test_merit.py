"""Each figure of merit against a count made another way, and the coverage of its interval."""

import numpy as np
import pytest
from scipy import stats

import sdrwsn
from sdrwsn.config.flowgraph import Derived
from sdrwsn.scoring.intervals import clustered_ratio
from sdrwsn.scoring.merit import coherence_frames, estimate_figures
from sdrwsn.scoring.source_score import Scored
from sdrwsn.scoring.tally import Tally

PAYLOAD_BITS, SLOT_SECONDS, BURST_SYMBOLS = 8 * 214, 2196e-6, 32 + 32 + 1000
ONE_RELAY = {"network.relays": [1], "network.relay_gain": "auto", "channel.snr_db": 30}


class EveryOther:
    sends = False

    def forward(self, burst):
        self.sends = not self.sends
        return burst if self.sends else None


def run(keys, frames=8, **options):
    return sdrwsn.run(sdrwsn.load_flowgraph("direct", keys), frames=frames, **options)


def test_frames_that_are_weak_or_never_found_are_outages():
    keys = {"channel.fading": "block", "receiver.outage_sinr_db": 7, "channel.snr_db": 12}
    result = run(keys | {"nodes.source.off_cycles": [10, 15]}, frames=60, per_frame=True)
    rows = result.per_frame
    weak, missed = np.sum(rows["sinr_db"] < 7), np.sum(~rows["detected"])
    assert min(weak, missed) >= 5
    assert result.outage == pytest.approx((weak + missed) / 60)
    assert result.fer == pytest.approx(np.mean(~rows["delivered"]))
    assert result.goodput_bps == pytest.approx((1 - result.fer) * PAYLOAD_BITS / SLOT_SECONDS)
    for name in ("ber", "fer", "outage", "goodput_bps", "energy_per_bit", "nmse", "update_rate"):
        low, value, high = (result.to_dict()[name + end] for end in ("_low", "", "_high"))
        assert low < value < high


@pytest.mark.parametrize(
    ("keys", "bursts_per_frame"),
    [
        ({"network.relays": []}, 1),
        ({}, 2),
        ({"network.total_power_db": 10}, 10),
        ({"network.relays": [1, 1]}, 3),
        ({"network.sync": "beacon"}, 2),
        ({"network.relay": EveryOther, "network.relay_gain": 1}, 1.5),
    ],
)
def test_energy_is_that_of_the_frames_bursts_however_short_the_run(keys, bursts_per_frame):
    result = run(ONE_RELAY | keys)
    expected = bursts_per_frame * BURST_SYMBOLS / PAYLOAD_BITS
    assert result.energy_per_bit == pytest.approx(expected, rel=0.01)


def test_a_short_file_delivers_only_its_own_bits(tmp_path):
    (tmp_path / "short").write_bytes(bytes(300))
    result = run({"channel.snr_db": 30, "payload.files": [tmp_path / "short"]}, frames=None)
    assert result.goodput_bps == pytest.approx(8 * 300 / (2 * SLOT_SECONDS))


@pytest.mark.parametrize("estimator", ["beacon", "rls"])
def test_operations_are_the_papers_at_the_measured_update_rate(estimator):
    keys = {
        "receiver.estimator": estimator,
        "receiver.noise_probability": 0.4,
        "network.destinations": 2,
    }
    result = run(ONE_RELAY | keys)
    table = sdrwsn.operation_counts(estimator, 4, 1, result.update_rate)
    assert result.update_rate > 0.1
    assert result.operations_per_symbol == pytest.approx(sum(table))


def test_the_nmse_is_that_of_every_frame():
    result = run({"receiver.estimator": "ls"}, frames=200, per_frame=True)
    true = result.per_frame["true_channel"]
    nmse = np.sum(abs(result.per_frame["channel"] - true) ** 2) / np.sum(abs(true) ** 2)
    assert nmse / 3 < result.nmse_low < nmse < result.nmse_high < 3 * nmse
    assert run({"receiver.estimator": "perfect"}).nmse == 0


def test_what_cannot_be_known_is_none(tmp_path):
    unsynchronised = run({"network.sync": "burst", "receiver.estimator": "sm-kalman"})
    assert unsynchronised.nmse is unsynchronised.operations_per_symbol is None
    deaf = run({"channel.snr_db": -30})
    assert (deaf.fer, deaf.outage, deaf.goodput_bps) == (1, 1, 0)
    assert deaf.energy_per_bit is deaf.energy_per_bit_high is deaf.nmse is None
    assert deaf.energy_per_bit_low > BURST_SYMBOLS / PAYLOAD_BITS

    live = run({"channel.snr_db": 20}, record=tmp_path)
    replayed = sdrwsn.replay(tmp_path, {"receiver.outage_sinr_db": 25})
    assert (live.outage, replayed.outage) == (0, 1)
    assert (replayed.nmse, replayed.energy_per_bit) == (live.nmse, live.energy_per_bit)
    np.fromfile(tmp_path / "destination.sigmf-data", np.complex64).tofile(tmp_path / "raw.cf32")
    bare = sdrwsn.replay(sdrwsn.open_iq(tmp_path / "raw.cf32", sample_rate=1e6), flowgraph="direct")
    assert bare.fer is bare.outage is bare.nmse is bare.energy_per_bit is None
    assert bare.goodput_bps == pytest.approx(8 * PAYLOAD_BITS / bare.air_seconds, rel=0.1)


def test_both_levels_of_a_sweep_spend_the_same_energy():
    flowgraph = sdrwsn.load_flowgraph("direct", ONE_RELAY | {"channel.snr_db": 14})
    vary = {"network.relay_gain": ["auto", 2.0], "nodes.relay.tx_power_db": [3]}
    waveform, symbol = (
        sdrwsn.sweep(flowgraph, vary, level=level, frames=4, workers=1).points
        for level in ("waveform", "symbol")
    )
    for whole, quick in zip(waveform, symbol, strict=True):
        assert quick.energy_per_bit == pytest.approx(whole.energy_per_bit, rel=0.01)


@pytest.mark.parametrize("doppler", [None, 1e-5])
def test_one_runs_interval_covers_the_outage_of_fading_that_lasts(doppler):
    """At 1e-5, a fade takes tens of frames in a row."""
    keys = {"channel.fading": "clarke", "channel.doppler": doppler} if doppler else {}
    flowgraph, rng, hits = sdrwsn.load_flowgraph("direct", keys), np.random.default_rng(0), []
    frames, packet = range(1000), {"length": 214}
    for _ in range(60):
        gains = rng.normal(size=(1000, 2)) @ [1, 1j] / 2**0.5
        if doppler:
            rates = doppler * 1098 * np.cos(rng.uniform(0, np.pi, 32))
            gains = np.exp(2j * np.pi * np.outer(frames, rates)) @ gains[:32] / 32**0.5
        tally = Tally(Derived(flowgraph), None, bits_known=True)
        for frame, sinr_db in enumerate((15 + 20 * np.log10(abs(gains))).tolist()):
            tally.add_packet(packet, Scored(frame, 0, sinr_db), True)
        columns = tally.columns(frames, [frames])
        figures = estimate_figures(columns, flowgraph, coherence_frames(flowgraph))
        hits.append(figures["outage_low"] < 1 - np.exp(-(10**-0.5)) < figures["outage_high"])
    assert sum(hits) >= stats.binom.ppf(0.001, 60, 0.95)


def test_a_ratios_interval_covers_skewed_batches():
    rng = np.random.default_rng(0)
    ends = [clustered_ratio(*rng.exponential([[2], [1]], (2, 12))) for _ in range(1000)]
    assert 0.94 < np.mean([low < 2 < high for _, low, high in ends]) < 0.99
