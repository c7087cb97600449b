"""Taps and their fading, measured with impulses and tones that went through the air."""

import numpy as np
import pytest
from scipy import special, stats

from sdrwsn import Chunk, load_flowgraph
from sdrwsn.config.flowgraph import Derived
from sdrwsn.emulator.air import Air

QUIET = {"channel.snr_db": 100, "radio.tx_level_dbfs": -3, "frame.symbols": 148}
THREE_TAPS = {"channel.delays_s": [0, 2e-6, 5e-6], "channel.powers_db": [0, -3, -6]}
SHARES = np.array([0.5707, 0.2860, 0.1433])
# 3GPP TS 36.104, annex B: nanoseconds, and decibels.
LTE = {
    "epa": ([0, 30, 70, 90, 110, 190, 410], [0, -1, -2, -3, -8, -17.2, -20.8]),
    "eva": (
        [0, 30, 150, 310, 370, 710, 1090, 1730, 2510],
        [0, -1.5, -1.4, -3.6, -0.6, -9.1, -7, -12, -16.9],
    ),
    "etu": ([0, 50, 120, 200, 230, 500, 1600, 2300, 5000], [-1, -1, -1, 0, 0, 0, -3, -5, -7]),
}
LAGS = np.arange(-16, 64)


def open_air(settings, antennas, seed=0):
    flowgraph = load_flowgraph({}, QUIET | {"network.destinations": antennas} | settings)
    return Air(Derived(flowgraph), seed), flowgraph.layout.cycle_samples


def send(air, samples, time, until):
    air.transmit("source-1", Chunk(np.asarray(samples, "c8")[:, None], time))
    return air.advance(until)["destination"][0].data.astype(complex)


def impulse_responses(settings, cycles=1, antennas=16, seed=0):
    """(cycles, antennas, LAGS), from a burst of one sample in each cycle."""
    air, period = open_air(settings, antennas, seed)
    heard = [send(air, [1], cycle * period + 99, (cycle + 1) * period) for cycle in range(cycles)]
    return np.array(heard)[:, 99 + LAGS].mT


def at(responses, *lags):
    return responses[..., np.array(lags) - LAGS[0]]


def clarke_taps(settings, count):
    """(count, antennas, 3): THREE_TAPS, sounded every 1/20 of a Doppler cycle."""
    moving = {"channel.fading": "clarke", "channel.doppler": 0.01}
    air, _ = open_air(THREE_TAPS | moving | settings, antennas=4)
    heard = send(air, np.arange(10 * count) % 10 == 0, 0, 10 * count)
    return heard.reshape(count, 10, 4)[:, [0, 2, 5]].mT


def test_block_fading_taps_are_independent_rayleigh_with_the_given_powers():
    responses = impulse_responses(THREE_TAPS, cycles=400)
    taps = at(responses, 0, 2, 5) / np.sqrt(SHARES)
    assert np.sum(abs(responses) ** 2) == pytest.approx(np.sum(SHARES * abs(taps) ** 2))
    draws = taps.reshape(-1, 3)
    np.testing.assert_allclose(draws.T @ draws.conj() / len(draws), np.eye(3), atol=0.04)
    np.testing.assert_allclose(np.corrcoef(abs(draws.T) ** 2), np.eye(3), atol=0.04)
    assert stats.kstest(abs(draws.ravel()) ** 2, "expon").pvalue > 0.01
    assert abs(np.mean(taps[1:] * taps[:-1].conj(), axis=(0, 1))).max() < 0.04


@pytest.mark.parametrize(("name", "rate_hz"), [("epa", 40e6), ("eva", 10e6), ("etu", 2e6)])
def test_a_profile_has_the_frequency_correlation_of_its_table(name, rate_hz):
    settings = {"channel.profile": name, "radio.sample_rate_hz": rate_hz}
    frequencies = np.linspace(-0.35, 0.35, 15)
    spectra = impulse_responses(settings, 400) @ np.exp(-2j * np.pi * np.outer(LAGS, frequencies))
    measured = np.mean(spectra * spectra[..., :1].conj(), axis=(0, 1))
    delays, powers = 1e-9 * rate_hz * np.array(LTE[name][0]), 10 ** (np.array(LTE[name][1]) / 10)
    turns = np.outer(frequencies - frequencies[0], delays)
    expected = np.exp(-2j * np.pi * turns) @ powers / powers.sum()
    np.testing.assert_allclose(measured, expected, atol=0.04)


def test_a_fractional_tap_is_whole_and_adds_to_the_links_delay():
    link = {"from": "source", "to": "destination", "delay_samples": 0.2}
    settings = {"channel.fading": "none", "channel.delays_s": [0.3e-6], "channel.links": [link]}
    late = impulse_responses(settings, antennas=1)[0, 0]
    gain = at(impulse_responses({"channel.fading": "none"}, antennas=1), 0).item()
    frequencies = np.linspace(-0.4, 0.4, 33)
    spectrum = np.exp(-2j * np.pi * np.outer(frequencies, LAGS)) @ late
    np.testing.assert_allclose(spectrum / gain, np.exp(-1j * np.pi * frequencies), atol=2e-3)


def test_a_burst_that_is_only_just_on_time_is_heard_from_then_on():
    settings = {"channel.fading": "none", "channel.delays_s": [0.5e-6]}
    whole = impulse_responses(settings, antennas=1)[0, 0]
    air, _ = open_air(settings, antennas=1)
    np.testing.assert_allclose(send(air, [1], 0, 64)[:, 0], whole[LAGS >= 0], atol=1e-4)
    np.testing.assert_allclose(send(air, [1], 64, 128)[:, 0], whole[LAGS >= 0], atol=1e-4)
    assert not air.late_bursts


def test_clarke_taps_are_independent_and_each_has_the_doppler_spectrum():
    taps = clarke_taps({}, 20_000) / np.sqrt(SHARES)
    for lag in (0, 3, 8, 12, 20, 40):
        measured = np.mean(taps[lag:] * taps[: len(taps) - lag].conj(), axis=0)
        np.testing.assert_allclose(measured, special.j0(2 * np.pi * lag / 20), atol=0.04)
    # Clarke's spectrum holds (2 / pi) arcsin(x) of the power within x of the greatest Doppler.
    spectrum = abs(np.fft.fft(taps, axis=0)) ** 2 / len(taps) ** 2
    share_of_doppler = abs(np.fft.fftfreq(len(taps))) * 20
    for x in (0.3, 0.7, 0.9, 1.02):
        within = spectrum[share_of_doppler < x].sum(axis=0)
        np.testing.assert_allclose(within, 2 / np.pi * np.arcsin(min(x, 1)), atol=0.05)
    between = np.einsum("nak,nal->kl", taps, taps.conj()) / taps[..., 0].size
    np.testing.assert_allclose(between, np.eye(3), atol=0.08)


@pytest.mark.parametrize("k_db", [0, 10])
@pytest.mark.parametrize("fading", ["block", "clarke"])
def test_the_first_tap_alone_has_the_k_factor(fading, k_db):
    settings, k_factor = {"channel.rician_k_db": k_db}, 10 ** (k_db / 10)
    if fading == "block":
        taps = at(impulse_responses(THREE_TAPS | settings, cycles=1500, antennas=4), 0, 2, 5)
    else:
        taps = clarke_taps(settings, 6000)
    steady, scattered = abs(taps.mean(axis=0)) ** 2, taps.var(axis=0)
    np.testing.assert_allclose((steady + scattered).mean(axis=0), SHARES, rtol=0.05)
    assert np.mean(steady / scattered, axis=0) == pytest.approx([k_factor, 0, 0], 0.07, 0.01)
    rice = stats.rice(np.sqrt(2 * k_factor), scale=np.sqrt(SHARES[0] / (2 * k_factor + 2)))
    assert stats.kstest(abs(taps[..., 0]).ravel(), rice.cdf).statistic < 0.02


def test_without_fading_taps_stand_still_and_powers_are_equal_unless_given():
    settings = {"channel.fading": "none", "channel.delays_s": [0, 2e-6, 5e-6, 6e-6]}
    first, second = at(impulse_responses(settings, cycles=2), 0, 2, 5, 6)
    np.testing.assert_allclose(abs(first), 0.5, atol=1e-4)
    np.testing.assert_allclose(second, first, atol=1e-4)
    assert abs(np.mean(first[:, 1:] / first[:, :-1])) < 0.4


def test_a_trace_scales_all_the_taps_of_its_links_together(tmp_path):
    rows = np.array([1, 2j, 0, -0.5])
    np.save(tmp_path / "trace.npy", rows.reshape(4, 1, 1))
    settings = THREE_TAPS | {"channel.fading": "trace", "channel.trace": tmp_path / "trace.npy"}
    taps = at(impulse_responses(settings, cycles=4, antennas=1), 0, 2, 5)[:, 0]
    np.testing.assert_allclose(abs(taps[0]) ** 2, SHARES, atol=1e-3)
    np.testing.assert_allclose(taps, np.outer(rows, taps[0]), atol=1e-4)


def test_the_echo_fades_with_the_direct_path():
    taps = at(impulse_responses({"channel.multipath_db": -6}, cycles=3, antennas=2), 0, 1)
    ratios = taps[..., 1] / taps[..., 0]
    np.testing.assert_allclose(abs(ratios), 10 ** (-6 / 20), atol=1e-3)
    np.testing.assert_allclose(ratios, ratios[[0, 0, 0]], atol=1e-3)


@pytest.mark.parametrize("common", [{"channel.profile": "etu"}, {"channel.multipath_db": -3}])
def test_later_entries_win_and_leave_the_other_links_as_they_were(common):
    def entry(to, **keys):
        return {"from": "source", "to": f"destination-{to}"} | keys

    links = [entry(1, profile="eva"), entry(1, delays_s=[0]), entry(2, profile="none")]
    links += [entry(3, delays_s=[0, 1e-6], powers_db=[0, -90]), entry(3, delays_s=[3e-6, 7e-6])]
    links += [entry(3, gain_db=-6), entry(4, delays_s=[], rician_k_db=100)]
    mixed = impulse_responses(common | {"channel.links": links}, cycles=200, antennas=5)
    flat, unmixed = (impulse_responses(s, cycles=200, antennas=5) for s in ({}, common))
    np.testing.assert_allclose(mixed[:, :2], flat[:, :2], atol=1e-5)
    assert np.mean(abs(at(mixed[:, 2], 3, 7)) ** 2, axis=0) == pytest.approx([0.125] * 2, rel=0.2)
    np.testing.assert_allclose(abs(at(mixed[:, 3], 0)), 1, atol=1e-3)
    np.testing.assert_allclose(mixed[:, 4], unmixed[:, 4], atol=1e-5)
