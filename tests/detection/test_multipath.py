"""The receiver on channels of several taps."""

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st
from support import ROOT, complex_normal, qpsk_ber, random_qpsk, run

import sdrwsn
from sdrwsn.detection.multipath.equaliser import design
from sdrwsn.detection.multipath.kernels import equaliser as kernels, lags as lag_kernels
from sdrwsn.detection.multipath.lags import Rules, grow
from sdrwsn.estimation.fit import stacked

TWO_TAPS = {"channel.delays_s": [0, 2e-6], "channel.powers_db": [0, -3]}


def convolved(taps, sent, first_lag=0):
    """`taps` is (lags, branches, sources), and `sent` (symbols, sources)."""
    columns = [
        sum(np.convolve(own[:, k], sent[:, k]) for k in range(sent.shape[1]))
        for own in taps.transpose(1, 0, 2)
    ]
    return np.transpose(columns)[-first_lag:][: len(sent)]


def detect(keys, taps, noise, first_lag=0, count=1, seed=0):
    """Symbol-rate frames through `Detector`. `noise(rng, shape)` is added."""
    rng, (_, antennas, sources) = np.random.default_rng(seed), taps.shape
    network = {"network.sources": sources, "network.destinations": antennas}
    flowgraph = sdrwsn.load_flowgraph(network | keys)
    detector, layout = sdrwsn.Detector(flowgraph), flowgraph.layout
    frames, data = (
        detector.input.empty(count),
        random_qpsk(rng, count, layout.data_symbols, sources),
    )
    for frame, symbols in zip(frames, data, strict=True):
        clean = convolved(taps, np.r_[layout.known_symbols, symbols], first_lag)
        frame["symbols"] = clean + noise(rng, clean.shape)
    return detector(frames), data.transpose(0, 2, 1)


def white(level):
    return lambda rng, shape: level * complex_normal(rng, *shape)


def sinr(found, data):
    return 1 / np.mean(abs(found["symbols"] - data) ** 2)


@given(seed=st.integers(0, 2**32), length=st.integers(1, 4), branches=st.integers(1, 3))
def test_the_equaliser_reaches_the_sinr_of_salzs_formula(seed, length, branches):
    taps = complex_normal(np.random.default_rng(seed), length, branches, 1)
    spectrum = np.sum(abs(np.fft.fft(taps[..., 0], 4096, axis=0)) ** 2, axis=1)
    expected = np.exp(np.mean(np.log1p(spectrum))) - 1
    assert abs(design(taps, 60, 1.0).channel.item()) ** 2 == pytest.approx(expected, rel=1e-3)
    # With every other symbol known, it is the matched filter.
    assert abs(design(taps, 60, 1e-9).channel.item()) ** 2 == pytest.approx(spectrum.mean())


def test_each_branch_gets_its_own_taps_before_and_after_lag_0():
    taps = np.zeros((9, 3, 2), complex)
    rng = np.random.default_rng(1)
    taps[2, 0], taps[1:4, 1], taps[[0, 2, 8], 2] = (complex_normal(rng, n, 2) for n in (1, 3, 3))
    found, data = detect({"receiver.estimator": "ls"}, taps, white(0.1), first_lag=-2, count=8)
    expected = np.zeros(found["taps"].shape[1:], complex)
    expected[16 - 2 : 16 + 7] = taps
    np.testing.assert_allclose(abs(found["taps"]).mean(axis=0), abs(expected), atol=0.02)
    # Least squares would leave each surplus tap a variance of the noise's over the 116 rows fitted.
    surplus = found["taps"][:, 14:23][:, taps == 0]
    assert np.mean(abs(surplus) ** 2) < 0.4 * 0.01 / 116
    np.testing.assert_array_equal(found["channel"], found["taps"][:, 16])
    np.testing.assert_array_equal(found["llr"] < 0, sdrwsn.qpsk_demodulate(data))


def test_noise_that_is_coloured_in_time_is_whitened():
    taps = np.array([1, 0.7]).reshape(2, 1, 1)

    def forwarded(rng, shape):  # It has crossed the same taps, so whitening undoes them.
        return convolved(taps, 0.3 * complex_normal(rng, *shape))

    found, data = detect({"receiver.passes": 2}, taps, forwarded, count=4)
    # Taken as white, Salz's formula gives 1 / 0.09 / 1.49 and a little more: 7.9 in all.
    assert 9 < sinr(found, data) < 1 / 0.09


@pytest.mark.parametrize("level", [1.0, 0.3, 0.01])
def test_a_flat_channel_gives_the_very_result_of_one_tap(level):
    taps = complex_normal(np.random.default_rng(2), 1, 4, 2)
    auto, one = (detect({"receiver.taps": n}, taps, white(level), count=60)[0] for n in ("auto", 1))
    assert auto.tobytes() == one.tobytes()


@pytest.mark.parametrize("detector", ["mmse", "sdrwsn:MMSEDetector"], ids=["fast", "plain"])
@pytest.mark.parametrize(
    ("echo_db", "snr_db", "equalised"), [(-23, 18, False), (-17, 18, True), (-15, 12, True)]
)
def test_an_echo_is_equalised_unless_faint_on_a_safe_frame(detector, echo_db, snr_db, equalised):
    taps = np.array([1, 10 ** (echo_db / 20)]).reshape(2, 1, 1)
    keys = {"frame.symbols": 160, "receiver.detector": detector}
    found, _ = detect(keys, taps, white(10 ** (-snr_db / 20)), count=8)
    assert found["taps"][:, 16 + 1].any(axis=(1, 2)).tolist() == [equalised] * 8


@settings(max_examples=12)
@given(
    seed=st.integers(0, 2**32),
    detector=st.sampled_from([("mmse", "MMSE"), ("zf", "ZF"), ("ml", "ML")]),
    echo=st.sampled_from([0.03, 0.1, 0.5]),
    late_source=st.booleans(),
    passes=st.sampled_from([1, 2]),
)
def test_both_receivers_see_the_same_echoes_and_decide_alike(
    seed, detector, echo, late_source, passes
):
    taps = (
        complex_normal(np.random.default_rng(seed), 3, 3, 2)
        * np.array([1, echo, echo])[:, None, None]
    )
    if late_source:
        taps[..., 1] = np.roll(taps[..., 1], 2, axis=0)
    keys = {"frame.symbols": 160, "receiver.passes": passes}
    fast, slow = (
        detect(keys | {"receiver.detector": name}, taps, white(0.35), count=3, seed=seed)[0]
        for name in (detector[0], f"sdrwsn:{detector[1]}Detector")
    )
    assert fast["heard"].all()
    np.testing.assert_array_equal(slow["taps"] != 0, fast["taps"] != 0)
    np.testing.assert_array_equal(slow["llr"] < 0, fast["llr"] < 0)
    np.testing.assert_array_equal(slow["updated"], fast["updated"])


@pytest.mark.parametrize(("length", "window", "doubt"), [(1, 5, 1), (4, 8, 1), (4, 2, 0.01)])
@pytest.mark.parametrize(("branches", "sources"), [(1, 1), (4, 3)])
def test_the_compiled_design_is_the_plain_one(length, window, doubt, branches, sources):
    taps = 3 * complex_normal(np.random.default_rng(length), length, branches, sources)
    compiled = kernels.design(taps, window, float(doubt))
    for fast, plain in zip(compiled, design(taps, window, doubt)[:3], strict=True):
        np.testing.assert_allclose(fast, plain, atol=1e-9)


@pytest.mark.parametrize(
    "keys",
    [
        {"network.separate_destinations": True, "network.sync": "beacon", "radio.ppm": 2},
        {"receiver.estimator": "perfect", "channel.source_cfo": 0.005},
        pytest.param({"frame.modulation": "16qam", "receiver.passes": 2}, marks=pytest.mark.slow),
    ],
)
def test_both_receivers_agree_over_the_air(keys):
    keys = keys | TWO_TAPS | {"frame.symbols": 250, "channel.snr_db": 6}
    fast, slow = (
        run("two-hop", keys | {"receiver.detector": name}, frames=2)
        for name in ("mmse", sdrwsn.MMSEDetector)
    )
    assert 0 < slow.bit_errors == fast.bit_errors
    assert slow.sources[0].sinr_db == pytest.approx(fast.sources[0].sinr_db, abs=1e-3)


@given(seed=st.integers(0, 2**32), longest=st.integers(1, 12), sources=st.integers(1, 2))
@settings(deadline=None, derandomize=True)
def test_the_compiled_choice_of_lags_is_the_plain_one(seed, longest, sources):
    rng, lags = np.random.default_rng(seed), range(-8, 9)
    sent = stacked(random_qpsk(rng, 120, sources), lags)
    levels = (rng.random(len(lags)) ** 8).repeat(sources)[:, None]
    received = sent @ (levels * complex_normal(rng, len(levels), 3))
    both = np.hstack([received + 0.3 * complex_normal(rng, 120, 3), sent])
    arguments = both.conj().T @ both, 120, Rules(len(lags), 8, sources, longest, 14.0, 11.0)
    assert lag_kernels.grow(*arguments) == grow(*arguments)


def test_a_number_of_taps_is_kept_to_and_has_a_limit():
    taps = np.array([0.3, 1, 0, 0.6, 0, 0.05]).reshape(-1, 1, 1)
    found, _ = detect({"receiver.taps": 4}, taps, white(0.01), first_lag=-1)
    assert set(np.flatnonzero(found["taps"]) - 16) - {1} == {-1, 0, 2}
    with pytest.raises(sdrwsn.InputError, match="taps may be at most 26 here, not 30"):
        sdrwsn.load_flowgraph("three-hop", {"receiver.taps": 30})


@pytest.fixture(scope="module")
def three_hops(tmp_path_factory):
    folder = tmp_path_factory.mktemp("multipath")
    return folder, run("multipath", {"channel.snr_db": 4}, frames=40, record=folder)


@pytest.mark.slow
def test_three_hops_come_near_the_known_channel(three_hops):
    folder, beacon = three_hops
    one_tap, twice, known = (
        sdrwsn.replay(folder, {f"receiver.{key}": value}).ber
        for key, value in [("taps", 1), ("passes", 2), ("estimator", "perfect")]
    )
    assert known < twice < beacon.ber < 6e-3 < 0.03 < one_tap
    assert twice < 3e-3


def test_links_are_measured_with_their_echoes(three_hops):
    links = three_hops[1].links
    assert np.mean([link.gain_db for link in links]) == pytest.approx(0, abs=2)
    assert np.mean([link.snr_db - link.gain_db for link in links]) == pytest.approx(4, abs=0.5)


def test_the_plot_shows_the_impulse_response(three_hops):
    figure = sdrwsn.plot(three_hops[1])
    (axes,) = [axes for axes in figure.axes if "Impulse response" in axes.get_title()]
    assert sum(bar.get_height() > 10 for bar in axes.patches) >= 8


def test_the_true_taps_are_those_that_the_receiver_samples():
    keys = {"channel.profile": "etu", "channel.snr_db": 40, "channel.source_cfo": 0.01}
    rows = run("two-hop", keys | {"receiver.passes": 2}, frames=5, per_frame=True).per_frame
    assert np.linalg.norm(rows["taps"] - rows["true_taps"]) < 0.03 * np.linalg.norm(rows["taps"])


def test_perfect_meets_the_closed_form_for_two_still_taps():
    result = run(
        "direct", TWO_TAPS | {"receiver.estimator": "perfect", "channel.snr_db": 14}, frames=20
    )
    # Salz: 1 + SINR is the larger root of x^2 - (1 + snr) x + (snr a b)^2, for taps a and b.
    snr = 10**1.4
    best = np.roots([1, -(1 + snr), snr**2 * 2 / 9]).max() - 1
    assert -1 < result.sources[0].sinr_db - 10 * np.log10(best) < 0.1
    assert result.ber < 10 * qpsk_ber(10 * np.log10(best) - 1)


@pytest.mark.parametrize(
    "estimator", ["beacon", "sm-nlms", "nlms", "rls", f"{ROOT}/examples/nlms.py:Nlms"]
)
@pytest.mark.slow
def test_every_estimator_follows_taps_that_move(estimator):
    keys = TWO_TAPS | {"channel.doppler": 2e-4, "channel.snr_db": 15}
    if "nlms" in estimator and estimator != "sm-nlms":
        keys["receiver.estimator_options.step"] = 0.05
    tracked = run("fading", keys | {"receiver.estimator": estimator}, frames=3)
    frozen = run("fading", keys | {"receiver": {"estimator": "ls"}}, frames=3)
    assert tracked.bit_errors < frozen.bit_errors / 10


@pytest.mark.parametrize(
    "keys",
    [
        {"channel.multipath_db": -3, "channel.snr_db": 30},
        {"channel.delays_s": [0, 25e-6], "channel.snr_db": 25},
        TWO_TAPS
        | {"network.sync": "burst", "network.relays": [1], "radio.ppm": 20, "channel.snr_db": 25},
        TWO_TAPS | {"receiver.start": "zero", "channel.snr_db": 25},
        {
            "network": {"sources": 2, "destinations": 3},
            "channel.links": [{"from": "source-2", "to": "destination", "delay_samples": 5.3}],
            "channel.source_cfo": 0.02,
            "channel.snr_db": 25,
        },
    ],
)
def test_echoes_and_late_transmitters_cost_no_frame(keys):
    result = run("direct", keys, frames=10)
    assert result.frames_ok == result.frames_sent
