"""The true frequency response, against bursts that crossed the air and the relays' own blocks."""

import numpy as np
import pytest
from support import random_qpsk

from sdrwsn import Amplifier, Chunk, load_flowgraph
from sdrwsn.blocks.records import burst_port
from sdrwsn.config.flowgraph import Derived
from sdrwsn.emulator.air import Air
from sdrwsn.emulator.truth import Truth

SEED, CYCLE = 4, 2
NETWORK = {"network.relays": [2, 2], "network.destinations": 2, "network.relay_delay_cycles": 1}
ETU = {"channel.profile": "etu", "channel.max_delay_samples": 0.5}


def derive(settings):
    return Derived(load_flowgraph("three-hop", NETWORK | settings))


def carry(derived):
    """What the sources sent, (samples, sources), and each slot's burst, (samples, branches)."""
    layout, topology = derived.flowgraph.layout, derived.topology
    symbols = random_qpsk(np.random.default_rng(0), 2, layout.burst_symbols)
    sent = np.array([layout.pulse.shape(row) for row in symbols])
    air, branches = Air(derived, SEED), []
    gain = derived.flowgraph.network.relay_gain
    relay = Amplifier(layout, gain, amplitude=derived.amplitude)
    sending = derived.amplitude * sent
    for hop, group in enumerate(topology.hop_names):
        start = layout.burst_start(CYCLE, 0) + hop * layout.hop_delay_samples
        for name, samples in zip(topology.groups[group], sending, strict=True):
            air.transmit(name, Chunk(samples[:, None].astype("c8"), start))
        heard = {
            node: chunks[0].data[-layout.burst_samples :]
            for node, chunks in air.advance(start + layout.burst_samples).items()
        }
        branches.append(heard["destination"])
        relays = topology.groups.get(f"relay-{hop + 1}", ())
        bursts = np.array([(start, 0, heard[name].T) for name in relays], burst_port(layout).dtype)
        sending = [
            burst for out in relay.process(Chunk(bursts, 0)) for burst in out.data["samples"]
        ]
    return sent.T, np.hstack(branches)


def residue(derived):
    """Over the data, what was heard less what the response gives; and what was heard."""
    layout, truth = derived.flowgraph.layout, Truth(derived, SEED)
    sent, heard = carry(derived)
    start, frequencies = layout.burst_start(CYCLE, 0), np.fft.fftfreq(len(sent))
    response = truth.response(start, frequencies)
    turns = np.unwrap(np.angle(truth(start).carriers), axis=0)
    first = layout.symbol_offset(layout.burst_symbols - layout.data_symbols)
    per_sample = (turns[-1] - turns[0]) / (len(turns) - 1) / 2
    sent = sent * np.exp(1j * (turns[0] + np.outer(np.arange(len(sent)) - first, per_sample)))
    expected = np.fft.ifft(response.channel @ np.fft.fft(sent, axis=0)[..., None], axis=1)[..., 0]
    parts = np.array_split(first + 2 * np.arange(layout.data_symbols), len(expected))
    times = [np.arange(part[0], part[-1] + 2) for part in parts]
    errors = np.concatenate([heard[n] - each[n] for n, each in zip(times, expected, strict=True)])
    # A relay cuts off what arrives after its slot's burst, so the last symbols are left out.
    return errors[:-16], heard[first : first + len(errors) - 16]


@pytest.mark.parametrize(
    ("settings", "most_db"),
    [
        (ETU, -80),
        (ETU | {"radio.sample_rate_hz": 2e6, "channel.rician_k_db": 6}, -80),
        (ETU | {"channel.source_cfo": 0.05, "nodes.relay-1-2.off_cycles": [0, 99]}, -80),
        ({"channel.multipath_db": -3, "channel.fading": "none", "network.relay_gain": 0.7}, -80),
        # The response is held over each part.
        (ETU | {"channel.fading": "clarke", "channel.doppler": 5e-5}, -45),
    ],
)
def test_the_response_gives_the_samples_that_arrive(settings, most_db):
    errors, heard = residue(derive(settings | {"channel.snr_db": 100}))
    assert (10 * np.log10(errors.var(axis=0) / heard.var(axis=0))).max() < most_db


@pytest.mark.parametrize("gain", [1.0, "auto"])
def test_what_the_response_leaves_is_noise_of_its_covariance_at_each_frequency(gain):
    settings = {"network.relay_gain": gain, "channel.snr_db": 4, "frame.symbols": 16_000}
    derived = derive(ETU | settings)
    errors, _ = residue(derived)
    start = derived.flowgraph.layout.burst_start(CYCLE, 0)
    response = Truth(derived, SEED).response(start, np.fft.fftfreq(len(errors)))
    spectra = np.fft.fft(errors, axis=0, norm="ortho")[..., None]
    white = np.linalg.solve(np.linalg.cholesky(response.noise_covariance[0]), spectra)[..., 0]
    for band in np.array_split(white, 8):
        assert abs(band.T @ band.conj() / len(band) - np.eye(6)).max() < 4 / len(band) ** 0.5


def test_the_automatic_gain_is_the_one_that_relays_measure():
    settings = {"network.relay_gain": "auto", "channel.snr_db": 100, "frame.symbols": 16_000}
    errors, heard = residue(derive(ETU | settings | {"channel.source_cfo": 0.1}))
    # A relay's measure of 16,000 symbols' power is itself uncertain by about 1%.
    assert (errors.std(axis=0) / heard.std(axis=0)).max() < 0.01


@pytest.mark.parametrize("gain", [0.5, "auto"])
def test_flat_links_respond_at_every_frequency_with_the_one_matrix(gain):
    truth = Truth(derive({"network.relay_gain": gain, "channel.rician_k_db": 3}), SEED)
    response, state = truth.response(50_000, [-0.3, 0, 0.1]), truth(50_000)
    assert response.channel.shape == (1, 3, 6, 2)
    for over_band, matrix in zip(response, state[:2], strict=True):
        np.testing.assert_allclose(over_band, np.stack([matrix] * 3, axis=1), rtol=1e-6, atol=1e-12)
    assert truth.delay_spread_samples == (0, 0, 0)


def test_the_delay_spread_follows_each_hops_longest_path_from_the_sources():
    links = [
        {"from": "source-1", "to": "relay-1-1", "delay_samples": 1.5},
        {"from": "relay-1-1", "to": "relay-2", "profile": "none"},
        {"from": "relay-2", "to": "destination-2", "profile": "etu"},
    ]
    truth = Truth(derive({"channel.delays_s": [0, 2e-6], "channel.links": links}), SEED)
    assert truth.delay_spread_samples == pytest.approx((2, 3.5 + 2, 2 + 2 + 5))
