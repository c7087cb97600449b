"""The symbol level, against closed forms, a table, and the waveform level."""

import re

import numpy as np
import pytest
from scipy import stats
from support import qpsk_ber, random_qpsk

import sdrwsn
from sdrwsn.config.flowgraph import Derived
from sdrwsn.emulator.truth import Truth
from sdrwsn.experiments.sweep.batch import batch_seed
from sdrwsn.experiments.sweep.driver import sweep
from sdrwsn.experiments.sweep.symbol_air import SymbolAir

PERFECT = {"receiver.estimator": "perfect"}


def point(name, settings, **options):
    options = {"level": "symbol", "precision": 0, "workers": 1} | options
    return sweep(sdrwsn.load_flowgraph(name, settings), {}, **options).points[0]


def test_noise_alone_gives_the_closed_form():
    found = point("direct", PERFECT | {"channel.snr_db": 4}, frames=100)
    assert found.ber == pytest.approx(qpsk_ber(4), rel=4 / (qpsk_ber(4) * found.bits) ** 0.5)


# MMSE detection with the channel known, exact for each of 100,000 draws by a separate NumPy model.
@pytest.mark.parametrize(
    ("relays", "snr_db", "ber"), [([4, 4], -2, 4.77e-2), ([4, 4], 2, 7.59e-3), ([], 2, 6.09e-2)]
)
def test_the_known_channel_table(relays, snr_db, ber):
    settings = {"network.relays": relays, "channel.snr_db": snr_db, "frame.symbols": 300}
    found = point("three-hop", PERFECT | settings, frames=400, batch_frames=10)
    assert found.ber_low < ber < found.ber_high < 2.5 * found.ber_low


@pytest.mark.parametrize(
    "settings",
    [
        {"network.relay_gain": "auto", "channel.source_cfo": 0.01},
        {"channel.fading": "clarke", "channel.doppler": 1e-4, "receiver.estimator": "ls"},
        PERFECT | {"network.relay_gain": 0.3, "nodes.source-2.off_cycles": [6, 8]},
    ],
)
def test_both_levels_meet_the_same_channels(settings):
    settings |= {"channel.snr_db": 0}
    fast = point("three-hop", settings, frames=12)
    whole = point("three-hop", settings, frames=12, level="waveform")
    assert (fast.bits, fast.frames_detected) == (whole.bits, whole.frames_detected)
    # Another draw of the channels would move so few frames' errors by about a quarter.
    assert fast.bit_errors == pytest.approx(whole.bit_errors, rel=0.12)


def test_a_waveform_batch_is_a_run():
    found = point("two-hop", {"channel.snr_db": 4}, frames=6, seed=3, level="waveform")
    flowgraph = sdrwsn.load_flowgraph("two-hop", {"channel.snr_db": 4})
    run = sdrwsn.run(flowgraph, frames=6, seed=batch_seed(3, 0))
    assert (found.ber, found.frames_ok) == (run.ber, run.frames_ok)
    assert found.update_rate == run.update_rate


@pytest.mark.parametrize(
    "settings",
    [
        {"channel.links": [{"from": "source", "to": "destination", "gain_db": -10}]},
        {"channel.fading": "clarke", "channel.doppler": 2e-4, "channel.source_cfo": 0.03},
        {"network.relay_gain": "auto", "nodes.relay-1-2.off_cycles": [0, 99]},
    ],
)
def test_what_the_true_channel_leaves_is_noise_of_the_true_covariance(settings):
    flowgraph = sdrwsn.load_flowgraph("three-hop", settings | {"frame.symbols": 4000})
    derived, layout = Derived(flowgraph), flowgraph.layout
    start, count = layout.burst_start(7, 0), layout.data_symbols
    sent = random_qpsk(np.random.default_rng(0), 2, layout.preamble + layout.symbols)
    heard = SymbolAir(derived, 5).carry(sent, start).T[-count:]
    truth = Truth(derived, 5)(start)
    parts = np.array_split(np.arange(count), len(truth.channel))
    turned = sent.T[-count:] * truth.carriers
    white = np.concatenate(
        [
            np.linalg.solve(np.linalg.cholesky(covariance), heard[part].T - h @ turned[part].T).T
            for part, h, covariance in zip(parts, *truth[:2], strict=True)
        ]
    )
    assert np.abs(white.T @ white.conj() / count - np.eye(9)).max() < 5 / count**0.5


def test_the_symbol_level_has_the_error_rate_of_a_rician_link():
    settings = {"channel.fading": "block", "channel.rician_k_db": 6, "channel.snr_db": 4}
    settings |= {"receiver.estimator": "perfect", "frame.symbols": 200}
    found = point("direct", settings, frames=1500)
    k_factor = 10**0.6
    rice = stats.rice(np.sqrt(2 * k_factor), scale=np.sqrt(1 / (2 * k_factor + 2)))
    expected = rice.expect(lambda gain: qpsk_ber(4 + 20 * np.log10(gain)))
    assert found.ber == pytest.approx(expected, rel=0.06)


def test_estimators_share_their_draws_and_stop_together():
    flowgraph = sdrwsn.load_flowgraph("direct", {"channel.snr_db": 2, "frame.symbols": 300})
    options = {"level": "symbol", "workers": 1, "batch_frames": 2, "precision": 0.2}
    # `ls` has no step, so its two points can differ only if their draws do.
    vary = {"receiver.estimator": ["ls", "nlms"], "receiver.step": [0.02, 1]}
    points = sweep(flowgraph, vary, **options).points
    assert points[0].bit_errors == points[1].bit_errors != points[3].bit_errors
    assert len({found.frames for found in points}) == 1
    assert all(found.ber_high - found.ber_low < 0.5 * found.ber for found in points)
    alone = sweep(flowgraph, {"receiver.estimator": ["nlms"], "receiver.step": [1]}, **options)
    assert alone.points[0].frames < points[3].frames < 1000


@pytest.mark.parametrize(
    ("settings", "draws"),
    [
        ({"channel.fading": "block"}, 40),
        ({"channel.fading": "clarke", "channel.doppler": 1e-7}, 10),
        ({"network.sources": 2, "network.destinations": 4}, 10),
        (
            {"network.sources": 2, "network.destinations": 4}
            | {"channel.fading": "block", "channel.rician_k_db": 10},
            10,
        ),
    ],
)
def test_with_no_errors_the_bound_counts_independent_draws(settings, draws):
    found = point("direct", settings | {"channel.snr_db": 60}, frames=40, batch_frames=4)
    assert (found.ber, found.ber_low, found.precise) == (0, 0, False)
    assert found.fer_high == pytest.approx(1 - 0.025 ** (1 / draws), rel=0.1)
    assert found.ber_high == pytest.approx(found.fer_high / 2, rel=0.15)


def test_frames_never_heard_count_half_their_bits():
    found = point("direct", {"radio.off_cycles": [0, 99]}, frames=4, batch_frames=2)
    assert (found.ber, found.fer, found.update_rate) == (0.5, 1, None)


@pytest.mark.parametrize(
    ("vary", "named"),
    [
        ({"network.sync": ["shared", "beacon"]}, "network.sync"),
        ({"channel.multipath_db": [-10]}, "channel.multipath_db"),
        ({"channel.max_delay_samples": [0, 1]}, "channel.max_delay_samples"),
        (
            {"channel.links": [[{"from": "source", "to": "destination", "delay_samples": 1}]]},
            "channel.links[0].delay_samples",
        ),
        ({"channel.delays_s": [[0], [0, 1e-6]]}, "channel.delays_s"),
        ({"channel.profile": ["none", "epa"]}, "channel.profile"),
        (
            {"channel.links": [[{"from": "source", "to": "destination", "profile": "etu"}]]},
            "channel.links[0].profile",
        ),
        ({"radio.tx_level_dbfs": [-3]}, "radio.tx_level_dbfs"),
        ({"nodes.relay-1-2.linewidth_hz": [0, 5]}, "nodes.relay-1-2.linewidth_hz"),
        ({"radio.preset": ["usrp"]}, 'adc_bits of preset "usrp"'),
        ({"frame.rolloff": [0.2, 0.5]}, "frame.rolloff"),
    ],
)
def test_the_symbol_level_names_what_it_cannot_honour(vary, named):
    with pytest.raises(sdrwsn.InputError, match=f"cannot .*{re.escape(named)}.*--level waveform"):
        sweep("three-hop", vary, level="symbol", frames=1, workers=1)
