"""The emulator without its sockets, measured with tones and plain statistics."""

import numpy as np
import pytest

from sdrwsn import Chunk, InputError, load_flowgraph
from sdrwsn.config.flowgraph import Derived
from sdrwsn.emulator.air import Air

QUIET = {"channel.snr_db": 100, "channel.fading": "none", "radio.tx_level_dbfs": -3}


def listen(settings, bursts=(), until=40_000, step=None, node="destination", seed=0):
    air = Air(Derived(load_flowgraph({}, settings)), seed)
    for name, burst in bursts:
        air.transmit(name, burst)
    stops = range(step or until, until + 1, step or until)
    return [chunk for stop in stops for chunk in air.advance(stop)[node]]


def heard(*arguments, **options):
    return np.concatenate([chunk.data for chunk in listen(*arguments, **options)])


def tone(frequency, time=5000, count=20_000):
    return Chunk(np.exp(2j * np.pi * frequency * np.arange(count))[:, None].astype("c8"), time)


def test_noise_has_the_variance_that_snr_db_defines():
    samples = heard({"channel.snr_db": 4, "radio.tx_level_dbfs": -20, "network.destinations": 2})
    symbol_energy = 2 * 10 ** (-20 / 10)
    covariance = samples.T @ samples.conj() / len(samples) / symbol_energy
    np.testing.assert_allclose(covariance, 10**-0.4 * np.eye(2), atol=0.008)


def test_bursts_add_up_with_their_path_gains():
    link = {"from": "source-2", "to": "destination", "gain_db": -6}
    settings = QUIET | {"network.sources": 2, "channel.links": [link]}
    samples = heard(settings, [("source-1", tone(0.1)), ("source-2", tone(-0.2))])[:, 0]
    lines = np.abs(np.fft.fft(samples[5000:25_000])) / 20_000
    np.testing.assert_allclose(lines[[2000, -4000]], [1, 10 ** (-6 / 20)], rtol=1e-3)
    assert abs(samples[:5000]).max() < 1e-3 > abs(samples[25_000:]).max()


def test_a_group_hears_only_the_one_before_it():
    settings = QUIET | {"network.relays": [1, 1]}
    for sender, expected in [("source-1", 0), ("relay-1-1", 1)]:
        samples = heard(settings, [(sender, tone(0.1))], node="relay-2-1")
        assert abs(samples).max() == pytest.approx(expected, abs=1e-3)


def test_one_ppm_error_moves_both_carrier_and_clock():
    settings = QUIET | {"network.sync": "beacon", "radio.start_cycles": 0, "frame.symbols": 500}
    settings |= {"nodes.source.exact_ppm": 20, "nodes.destination.exact_ppm": -30}
    samples = heard(settings, [("source-1", tone(0.1, time=200_000))], until=240_000)[:, 0]
    ratio = (1 + 20e-6) / (1 - 30e-6)
    assert np.flatnonzero(abs(samples) > 0.5)[0] == pytest.approx(200_000 / ratio, abs=1)
    phase = np.unwrap(np.angle(samples[201_000:219_000].astype(complex)))
    frequency = np.polyfit(np.arange(len(phase)), phase, 1)[0] / (2 * np.pi)
    assert frequency == pytest.approx(0.1 * ratio + 50e-6 * 915 / (1 - 30e-6), abs=1e-7)


def test_a_link_delay_is_a_fraction_of_a_sample():
    link = {"from": "source", "to": "destination", "delay_samples": 0.3}
    late = heard(QUIET | {"channel.links": [link]}, [("source-1", tone(0.2))])
    prompt = heard(QUIET, [("source-1", tone(0.2))])
    assert late[9000, 0] / prompt[9000, 0] == pytest.approx(np.exp(-0.12j * np.pi), abs=5e-3)


@pytest.mark.parametrize(("leaving", "arriving"), [(53.4, 31.0), (7.0, 20.75), (0.0, 0.5)])
def test_latencies_delay_a_burst_by_their_sum(leaving, arriving):
    keys = {"radio.tx_latency_samples": leaving, "radio.rx_latency_samples": arriving}
    late, prompt = (heard(QUIET | k, [("source-1", tone(0.2))], step=777) for k in (keys, {}))
    turn = np.exp(-0.4j * np.pi * (leaving + arriving))
    assert late[9000, 0] / prompt[9000, 0] == pytest.approx(turn, abs=1e-2)
    assert np.argmax(abs(late) > 0.5) == pytest.approx(5000 + leaving + arriving, abs=1)


@pytest.mark.parametrize(
    ("keys", "gain"),
    [
        ({"radio.rx_latency_samples": 9}, 10**0.5),
        ({"radio.leak_db": -20}, 0.1),
        ({"radio.preset": "hackrf", "network.sync": "burst", "radio.jitter_s": 0}, 0),
        ({}, 0),
    ],
)
def test_a_full_duplex_radio_hears_its_own_burst(keys, gain):
    burst = tone(0.1).with_data(0.1 * tone(0.1).data)
    keys = QUIET | keys | {"network.relays": [1], "radio.dc_dbfs": -200}
    own = heard(keys, [("relay-1-1", burst)], node="relay-1-1")
    assert abs(own[12_000, 0]) == pytest.approx(0.1 * gain, abs=1e-3)


def test_a_transmitter_leaks_its_carrier_and_ramps_up():
    keys = {"radio.tx_carrier_dbfs": -20, "radio.tx_ramp_samples": 40}
    sent = abs(heard(QUIET | keys, [("source-1", Chunk(np.zeros((100, 1), "c8"), 5000))])[:, 0])
    np.testing.assert_allclose(
        sent[[4999, 5010, 5040, 5099, 5100]], [0, 0.025, 0.1, 0.1, 0], atol=1e-3
    )


def test_multipath_makes_the_gain_ripple_about_one():
    powers = [
        abs(heard(QUIET | {"channel.multipath_db": -10}, [("source-1", tone(f))])[9000, 0]) ** 2
        for f in (-0.25, 0.25)
    ]
    assert np.mean(powers) == pytest.approx(1, abs=0.01)
    assert np.ptp(powers) > 0.05


def test_the_step_size_does_not_change_the_air():
    settings = {"channel.fading": "clarke", "channel.doppler": 1e-3, "radio.losses_per_s": 100}
    bursts = [("source-1", tone(0.1))]
    np.testing.assert_array_equal(heard(settings, bursts, step=500), heard(settings, bursts))
    assert not np.array_equal(heard(settings, bursts)[:9], heard(settings, bursts, seed=1)[:9])


@pytest.mark.parametrize(("sync", "jump"), [("shared", 300), ("burst", 0)])
def test_lost_samples_show_in_the_time_only_with_timestamps(sync, jump):
    settings = {"network.sync": sync, "radio.losses_per_s": 200, "radio.loss_samples": 300}
    first, second, *_ = listen(settings)
    assert (second.gap, second.time - first.end) == (True, jump)


@pytest.mark.parametrize("keys", [{}, {"channel.fading": "clarke", "channel.doppler": 1e-4}])
def test_a_slot_is_the_sum_of_its_bursts_in_whatever_order_they_come(keys):
    settings = QUIET | {"network.sources": 3, "channel.fading": "block"} | keys
    rng = np.random.default_rng(0)
    bursts = [
        (f"source-{source}", Chunk(rng.normal(size=(count, 2)).astype("f4").view("c8"), time))
        for source, time, count in [(1, 30, 500), (1, 530, 900), (2, 0, 1200), (3, 77, 2000)]
    ]
    together = heard(settings, bursts)
    np.testing.assert_array_equal(together, heard(settings, [*bursts[:1:-1], *bursts[:2]]))
    np.testing.assert_allclose(together, sum(heard(settings, [b]) for b in bursts), atol=1e-3)


def test_a_node_cannot_pile_up_more_than_it_could_send():
    air, burst = Air(Derived(load_flowgraph({}, QUIET)), 0), Chunk(np.ones((10**6, 1), "c8"), 0)
    for _ in range(3):
        assert air.objection("source-1", burst) is None
        air.transmit("source-1", burst)
    assert air.objection("source-1", burst) == "it sends more than the air can carry"


def test_a_late_burst_is_dropped_and_counted():
    air = Air(Derived(load_flowgraph({}, QUIET)), 0)
    air.advance(6000)
    air.transmit("source-1", tone(0.1))
    assert air.late_bursts == {"source-1": 1}
    assert abs(air.advance(9000)["destination"][0].data).max() < 1e-3


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (np.ones((5, 1, 1)), "at least 2 receiver"),
        (np.ones((5, 2)), r"shape \(5, 2\)"),
        (np.full((5, 2, 1), np.nan), "NaN .* in row 0"),
        (np.array([{}]), "not a whole .npy array of numbers"),
        (None, "No such file"),
    ],
)
def test_a_bad_trace_is_refused(tmp_path, content, message):
    path = tmp_path / "trace.npy"
    if content is not None:
        np.save(path, content)
    with pytest.raises(InputError, match=message):
        listen({"channel.fading": "trace", "channel.trace": path, "network.destinations": 2})
