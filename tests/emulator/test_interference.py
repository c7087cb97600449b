"""What `channel.tones` and `channel.noise_bursts` put on the air."""

import numpy as np
import pytest
from support import run

import sdrwsn
from sdrwsn.capture.format import RunFacts
from sdrwsn.config.flowgraph import Derived
from sdrwsn.emulator.air import Air
from sdrwsn.experiments.sweep.symbol_rules import check_symbol_level
from sdrwsn.network.job import Job

TONE = {"offset_hz": 60e3}
BURSTS = {"duration_s": 0.001, "interval_s": 0.005}
NETWORK = {"network.relays": [2], "network.destinations": 2, "radio.tx_level_dbfs": -30}


def added(settings, steps=(50_000,)):
    """What each node hears with `settings`, less what it hears without them."""

    def heard(keys):
        air = Air(Derived(sdrwsn.load_flowgraph("direct", NETWORK | keys)), seed=0)
        parts = [air.advance(time) for time in steps]
        return {n: np.concatenate([c.data for part in parts for c in part[n]]) for n in parts[0]}

    plain = heard({})
    return {node: samples - plain[node] for node, samples in heard(settings).items()}


def test_a_tone_has_its_level_frequency_drift_and_time_and_changes_no_other_draw():
    keys = {"offset_hz": -123_456, "drift_hz_per_s": 2e4, "power_db": 6, "on_cycles": [1, 9]}
    heard = added({"channel.tones": [keys]})
    assert not heard["relay-1-1"].any()
    cycle = sdrwsn.load_flowgraph("direct", NETWORK).layout.cycle_samples
    on = np.flatnonzero(heard["destination"][:, 0])
    np.testing.assert_array_equal(on, np.arange(cycle, 9 * cycle))
    seconds = on[:, None] / 1e6
    gains = heard["destination"][on] / np.exp(2j * np.pi * (-123_456 + 1e4 * seconds) * seconds)
    np.testing.assert_allclose(gains, np.broadcast_to(gains[0], gains.shape), atol=1e-5)
    np.testing.assert_allclose(20 * np.log10(abs(gains[0])), -30 + 6, atol=0.01)
    assert abs(np.angle(gains[0, 0] / gains[0, 1])) > 0.01


def test_bursts_have_their_level_and_length_however_the_air_is_stepped():
    settings = {"channel.noise_bursts": [BURSTS | {"to": "relay-1-2", "power_db": 10}]}
    heard = added(settings)
    assert not heard["destination"].any()
    assert not heard["relay-1-1"].any()
    intervals = heard["relay-1-2"].reshape(10, 5000)
    assert np.count_nonzero(intervals, axis=1).tolist() == [1000] * 10
    assert len({np.flatnonzero(row)[0] for row in intervals}) == 10
    # A symbol's energy is two samples' worth, and white noise keeps its variance when filtered.
    assert np.sum(abs(intervals) ** 2) / 10_000 == pytest.approx(10 * 2 * 1e-3, rel=0.05)
    stepped = added(settings, range(1250, 50_001, 1250))
    np.testing.assert_array_equal(stepped["relay-1-2"], heard["relay-1-2"])


@pytest.mark.parametrize(
    ("key", "entry", "message"),
    [
        ("tones", {}, r"tones\[0\].offset_hz is missing"),
        ("tones", {"offset_hz": 6e5}, r"tones\[0\].offset_hz must be within 500000"),
        ("tones", TONE | {"power": 1}, r"did you mean channel.tones\[0\].power_db"),
        ("tones", TONE | {"power_db": 61}, "power_db must be a number from -100 to 60"),
        ("tones", TONE | {"to": "relay"}, "there is no node 'relay'"),
        ("tones", TONE | {"to": "source"}, "source receives nothing"),
        ("noise_bursts", BURSTS | {"on_cycles": [5, 2]}, r"on_cycles must be \[first, after"),
        ("noise_bursts", BURSTS | {"duration_s": 1}, "duration_s may be at most its interval_s"),
        ("noise_bursts", {"duration_s": 1e-6, "interval_s": 1e-5}, "at least 0.0001"),
    ],
)
def test_mistakes_are_named(key, entry, message):
    with pytest.raises(sdrwsn.InputError, match=message):
        sdrwsn.load_flowgraph("direct", {f"channel.{key}": [entry]})


@pytest.mark.parametrize(("key", "entry"), [("tones", TONE), ("noise_bursts", BURSTS)])
def test_peers_and_the_symbol_level_object_only_where_there_is_interference(key, entry):
    job = Job(run=RunFacts(True, 0, 1), epoch_s=0, addresses={"emulator": "inproc://air"})
    plain, disturbed = (
        Derived(sdrwsn.load_flowgraph("direct", {f"channel.{key}": entries}))
        for entries in ([], [entry])
    )
    assert job.endpoint(plain, "emulator").terms[f"channel.{key}"] is None
    assert len(job.endpoint(disturbed, "emulator").terms[f"channel.{key}"]) == 1
    with pytest.raises(sdrwsn.InputError, match=f"cannot honour channel.{key}"):
        check_symbol_level(disturbed)


def test_the_true_channel_holds_unless_interference_sets_a_relay_s_gain():
    perfect = {"receiver.estimator": "perfect", "channel.snr_db": 30}
    assert run("two-hop", perfect | {"channel.tones": [TONE]}, frames=5).frames_ok == 10
    with pytest.raises(sdrwsn.InputError, match="interference at relays of automatic gain"):
        sdrwsn.load_flowgraph("two-hop", perfect | {"channel.tones": [TONE | {"to": "relay"}]})
