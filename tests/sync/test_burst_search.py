"""The search's short cuts must find what was sent, just as searching everywhere does."""

import numpy as np
import pytest
from support import complex_normal, delivered, transmitted

import sdrwsn
from sdrwsn import Chunk
from sdrwsn.sync.correlator import Correlator
from sdrwsn.testing import assert_chunk_size_is_irrelevant

KEYS = {"network.sync": "burst", "radio.jitter_s": 3e-4, "receiver.max_cfo": 0.05}
FLOWGRAPH = sdrwsn.load_flowgraph("direct", KEYS)
LAYOUT = FLOWGRAPH.layout
CYCLE = LAYOUT.cycle_samples


def on_air(gains, cfos=0.01, noise=0.1, seed=0):
    """A frame in each cycle, late by up to 300 samples, and the times of those with a gain."""
    rng, count = np.random.default_rng(seed), len(gains)
    sent = transmitted(LAYOUT, [b"%d" % n for n in range(count)])[:, 0]
    cycles, late = (
        np.pad(sent, (0, -len(sent) % CYCLE)).reshape(count, -1),
        rng.uniform(0, 300, count),
    )
    delays = np.exp(-2j * np.pi * late[:, None] * np.fft.fftfreq(CYCLE))
    carriers = np.exp(1j * np.pi * np.reshape(cfos, (-1, 1)) * np.arange(CYCLE))
    cycles = np.fft.ifft(np.fft.fft(cycles) * delays) * carriers * np.reshape(gains, (-1, 1))
    samples = cycles + np.reshape(noise, (-1, 1)) * complex_normal(rng, count, CYCLE)
    times = (np.arange(count) * CYCLE + late)[np.nonzero(gains)]
    return samples.reshape(-1, 1).astype(np.complex64), times


def counting_searches(monkeypatch):
    calls, search = [], Correlator.search

    def counted(self, *arguments, near_cfo=None):
        calls.append(near_cfo)
        return search(self, *arguments, near_cfo=near_cfo)

    monkeypatch.setattr(Correlator, "search", counted)
    return calls


def test_steady_bursts_are_timed_exactly_with_few_searches(monkeypatch):
    samples, times = on_air(np.ones(40))
    searches = counting_searches(monkeypatch)
    slots = sdrwsn.Synchroniser(FLOWGRAPH)(samples + 0.2)
    np.testing.assert_allclose(slots["time"], times, atol=0.05)
    assert len(searches) < 15
    assert delivered(sdrwsn.Receiver(FLOWGRAPH)(samples)) == [(0, n) for n in range(40)]


@pytest.mark.parametrize("block", [sdrwsn.Synchroniser, sdrwsn.BurstGate])
@pytest.mark.slow
def test_weak_missing_and_retuned_bursts_among_steady_ones(block):
    gains, cfos = np.ones(36), np.full(36, 0.01)
    gains[[11, 20]], gains[[14, 15, 23]] = 0.08, 0  # The weak ones are at -2 dB.
    cfos[18], cfos[28:], cfos[35] = -0.04, 0.014, 0.045
    samples, times = on_air(gains, cfos)
    block = block(FLOWGRAPH) if block is sdrwsn.Synchroniser else block(FLOWGRAPH, 0)
    np.testing.assert_allclose(block(samples)["time"], times, atol=0.6)
    stream = [Chunk(samples[:70_000]), Chunk(samples[70_100:], 70_100)]
    assert_chunk_size_is_irrelevant(block, stream)


def test_a_relay_tries_only_the_expected_carrier(monkeypatch):
    samples, times = on_air(np.ones(12), -0.03)
    searches = counting_searches(monkeypatch)
    assert len(sdrwsn.BurstGate(FLOWGRAPH, 0)(samples)) == len(times)
    assert [cfo for cfo in searches if cfo] == pytest.approx([-0.03] * 9, abs=1e-3)


def test_followed_bursts_keep_their_hop_when_one_goes_missing():
    flowgraph = sdrwsn.load_flowgraph(FLOWGRAPH, {"network.relays": [1], "frame.symbols": 300})
    layout = flowgraph.layout
    sent = transmitted(layout, [b""] * 16)
    relay = [sdrwsn.SlotGate(layout, 0), sdrwsn.Forwarder(layout, 1), sdrwsn.BurstStream(layout)]
    samples = sdrwsn.Chain(*relay)(sent)
    samples[: len(sent)] += sent
    samples[layout.slot_start(12, 0) : layout.slot_start(12, 1)] = 0
    samples += 0.1 * complex_normal(np.random.default_rng(0), *samples.shape)
    slots = sdrwsn.Synchroniser(flowgraph)(samples)
    assert len(slots) == 31
    assert slots["hop"].tolist() == (np.rint(slots["time"] / layout.slot_samples) % 2).tolist()


# Before the burst, and from it on. In the second the total power stays the same.
@pytest.mark.parametrize(("before", "after"), [(1, 1), (1.25, 1), (3, 1), (0, 0.01)])
def test_a_weak_burst_after_an_idle_channel_is_found(before, after, monkeypatch):
    gains, noise = np.zeros(45), np.full(45, float(before))
    gains[41], noise[41:] = 0.75 * after * 2**0.5, after
    samples, times = on_air(gains, noise=noise)
    searches = counting_searches(monkeypatch)
    gate = sdrwsn.BurstGate(FLOWGRAPH, 0)
    np.testing.assert_allclose(gate(samples + 0.5)["time"], times, atol=1)
    assert len(searches) < 45  # Searching everywhere takes 90.


def test_an_idle_channel_with_a_strong_neighbour_still_shows_a_burst():
    gains = np.zeros(30)
    gains[27] = 0.2
    samples, times = on_air(gains)
    rng = np.random.default_rng(1)
    spectrum = complex_normal(rng, len(samples)) * (abs(np.fft.fftfreq(len(samples))) > 0.45)
    samples[:, 0] += 5 * np.fft.ifft(spectrum, norm="ortho")
    gate = sdrwsn.BurstGate(FLOWGRAPH, 0)
    np.testing.assert_allclose(gate(samples)["time"], times, atol=1)
    assert_chunk_size_is_irrelevant(gate, [Chunk(samples)])
