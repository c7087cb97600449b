"""The fast receiver against the plain one, which naming a detector by its class brings in."""

import random

import numpy as np
import pytest
from hypothesis import given, strategies as st
from support import complex_normal, run

import sdrwsn
from sdrwsn.detection import plain
from sdrwsn.detection.estimators import BuiltinEstimator
from sdrwsn.detection.receivers import PlainReceiver
from sdrwsn.detection.spec import ReceiverSpec
from sdrwsn.detection.training import train

CLASSES = {"mmse": sdrwsn.MMSEDetector, "zf": sdrwsn.ZFDetector, "ml": sdrwsn.MLDetector}
OTHERS = "bpsk", "8psk", "16qam"
KEYS = {
    "estimator": ["beacon", "sm-nlms", "sm-kalman", "nlms", "rls", "ls", "mmse"],
    "detector": list(CLASSES),
    "passes": [1, 2],
    "bound": ["auto", "varying", 3.0],
    "start": ["fit", "zero"],
    "max_cfo": [0.0, 0.01],
}


def awkward_frames(flowgraph, rng, count, noise_level):
    """Moving channels, carrier offsets, coloured noise, and now and then a source or hop absent."""
    layout, keys = flowgraph.layout, flowgraph.receiver
    shape = layout.num_branches, layout.num_sources
    frames = sdrwsn.Detector(flowgraph).input.empty(count)
    offsets = rng.uniform(-0.5, 0.5, shape[1]) * keys.max_cfo
    if flowgraph.network.separate_destinations:
        radios = rng.uniform(-0.3, 0.3, layout.num_antennas) * keys.max_cfo
        offsets = offsets + np.tile(radios, layout.num_hops)[:, None]
    for frame in frames:
        bits = rng.choice(2, (layout.constellation.bits_per_symbol, layout.data_symbols, shape[1]))
        data = layout.constellation.modulate(np.moveaxis(1 - bits, 0, -1))
        sent = np.r_[layout.known_symbols, data]
        n = np.arange(len(sent))[:, None, None]
        channel = complex_normal(rng, *shape) + complex_normal(rng, *shape) * n / 1000
        channel = channel * np.exp(2j * np.pi * n * offsets) * (rng.random(shape[1]) > 0.15)
        colour = noise_level * (np.eye(shape[0]) + 0.3 * complex_normal(rng, shape[0], shape[0]))
        noise = complex_normal(rng, len(sent), shape[0]) @ colour
        frame["symbols"] = 0.05 * ((channel @ sent[..., None])[..., 0] + noise)
        if rng.random() < 0.2:
            frame["symbols"][:, : layout.num_antennas] = 0
    return frames


# Fixed seeds: the kernel works in single precision, so about one draw in a hundred has a symbol so
# near a threshold that the two part there.
@pytest.mark.parametrize(
    ("modulation", "seed"),
    [("qpsk", seed) for seed in range(42)]
    + [pytest.param(OTHERS[seed % 3], seed, marks=pytest.mark.slow) for seed in range(21)],
)
def test_both_make_the_same_decisions(modulation, seed):
    draw = random.Random(seed).choice
    receiver = {key: draw(values) for key, values in KEYS.items()} | {"step": 0.2}
    receiver["estimator"] = KEYS["estimator"][seed % 7]
    sources, separate, noise_level = draw([1, 2, 3]), draw([False, True]), draw([0.05, 0.3, 0.6])
    if modulation in ("8psk", "16qam"):
        sources, noise_level = min(sources, 2), noise_level / 2
    symbols = 140 if modulation == "bpsk" else 100
    network = {"sources": sources, "relays": [1], "destinations": 3}
    flowgraph = sdrwsn.load_flowgraph(
        {
            "network": network | {"separate_destinations": separate},
            "frame": {"symbols": symbols, "training": 40, "modulation": modulation},
            "receiver": receiver,
        }
    )
    by_class = sdrwsn.load_flowgraph(
        flowgraph, {"receiver.detector": CLASSES[receiver["detector"]]}
    )
    # Seven, so that the last two have a past to steady their offsets by.
    frames = awkward_frames(flowgraph, np.random.default_rng(seed), 7, noise_level)
    fast, slow = sdrwsn.Detector(flowgraph)(frames), sdrwsn.Detector(by_class)(frames)
    assert fast["heard"].any()
    np.testing.assert_array_equal(slow["heard"], fast["heard"])
    np.testing.assert_array_equal(slow["llr"] < 0, fast["llr"] < 0)
    np.testing.assert_array_equal(slow["updated"], fast["updated"])
    np.testing.assert_allclose(slow["cfo"], fast["cfo"], atol=1e-5)
    np.testing.assert_allclose(slow["channel"], fast["channel"], atol=1e-3)
    for name in ("symbols", "error_norm", "training_error_norm", "bound"):
        np.testing.assert_allclose(slow[name], fast[name], atol=0.01, rtol=0.01, err_msg=name)


def test_naming_a_class_brings_in_the_plain_receiver():
    detector = sdrwsn.Detector({"receiver.detector": "sdrwsn:MMSEDetector"})
    assert isinstance(detector._receiver, PlainReceiver)
    assert not isinstance(sdrwsn.Detector({})._receiver, PlainReceiver)


def test_both_agree_when_they_are_given_the_truth():
    keys = {"receiver.estimator": "perfect", "channel.source_cfo": 0.005, "channel.snr_db": 2}
    fast = run("fading", keys, frames=3)
    slow = run("fading", keys | {"receiver.detector": sdrwsn.MMSEDetector}, frames=3)
    assert 0 < slow.bit_errors == fast.bit_errors
    assert slow.sources[0].sinr_db == pytest.approx(fast.sources[0].sinr_db, abs=1e-3)


def test_the_plain_receiver_takes_any_constellation():
    levels = np.array([-3, -1, 3, 1]) / np.sqrt(10)  # Gray, in the order of the bits
    qam = sdrwsn.Constellation((levels[:, None] + 1j * levels).ravel())
    rng, layout = np.random.default_rng(0), sdrwsn.load_flowgraph({"frame.symbols": 400}).layout
    bits = rng.integers(2, size=(300, 1, 4))
    sent = np.r_[layout.known_symbols, qam.modulate(bits)]
    n = np.arange(len(sent))[:, None]
    frame = sent * (1 - n / 800) * np.exp(0.02j * n) + 0.03 * complex_normal(rng, len(sent), 1)
    spec = ReceiverSpec(layout, max_cfo=0.01)
    training = train(frame, spec, spec.no_past_offsets())

    def errors(name):
        estimator = BuiltinEstimator(name, "auto", 0.003, 1.5, 0.01, 0.1, 0.99)
        outcome = plain.receive(frame[132:], training, spec, estimator, sdrwsn.MMSEDetector(), qam)
        return np.count_nonzero((outcome.steps.llr < 0) != bits)

    assert errors("nlms") == 0 < errors("ls")


@given(seed=st.integers(0, 2**32), variance=st.floats(0.01, 10))
def test_qpsk_ratios_have_their_closed_form(seed, variance):
    symbols = complex_normal(np.random.default_rng(seed), 5)
    expected = 2 * np.sqrt(2) * np.c_[symbols.real, symbols.imag] / variance
    llr = sdrwsn.QPSK.llr(symbols, variance)
    np.testing.assert_allclose(llr, expected, rtol=1e-6, atol=1e-9)
    nearest = sdrwsn.qpsk_modulate(sdrwsn.qpsk_demodulate(symbols))
    np.testing.assert_array_equal(sdrwsn.QPSK.decide(llr), nearest)


@pytest.mark.parametrize(
    ("points", "cause"), [([1, -1, 1j], "2, 4, 8"), ([2, -2], "energy"), ([1, np.nan], "energy")]
)
def test_points_that_are_no_constellation_are_refused(points, cause):
    with pytest.raises(sdrwsn.InputError, match=cause):
        sdrwsn.Constellation(points)
