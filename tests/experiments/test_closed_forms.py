"""A sweep's theory: against draws of the links, and absent where it would not hold."""

import numpy as np
import pytest
from scipy import special

import sdrwsn
from sdrwsn.config.flowgraph import Derived
from sdrwsn.experiments.sweep.closed_forms import closed_forms

BLOCK = {"channel.fading": "block", "channel.snr_db": 13}
RELAYED = BLOCK | {
    "network.relays": [1],
    "network.relay_gain": "auto",
    "nodes.relay.tx_power_db": -3,
    "channel.links": [{"from": "source", "to": "destination", "gain_db": -6}],
}


def theory(keys):
    return closed_forms(Derived(sdrwsn.load_flowgraph("direct", keys)))


def qpsk_errors(snrs):
    ber = special.erfc(np.sqrt(snrs / 2)) / 2
    return ber, 1 - (1 - ber) ** 1800


@pytest.mark.parametrize("fading", ["block", "none"])
@pytest.mark.parametrize("rule", ["auto", 0.7, "decode"])
def test_one_relay_agrees_with_draws_of_its_links(rule, fading):
    rng, noise = np.random.default_rng(0), 10**-1.1
    powers = rng.exponential(size=(3, 200_000)) if fading == "block" else np.ones((3, 200_000))
    first, second, direct = powers * [[1], [10**-0.3], [10**-0.6]]
    keys = {"channel.fading": fading, "channel.snr_db": 11}
    if rule == "decode":
        sends = rng.random(len(first)) > qpsk_errors(first / noise)[1]
        snrs, keys["network.relay"] = (direct + sends * second) / noise, rule
    else:
        gain = 1 / (first + 2 * noise) if rule == "auto" else rule**2
        snrs = direct / noise + gain * first * second / (gain * second * noise + noise)
        sends, keys["network.relay_gain"] = 1, rule
    ber, fer = map(np.mean, qpsk_errors(snrs))
    expected = {"ber": ber, "fer": fer, "goodput_bps": (1 - fer) * 1712 / 4392e-6}
    if fading == "block":
        expected["outage"] = np.mean(snrs < 10)
    if rule != 0.7:
        expected["energy_per_bit"] = 1064 * (1 + np.mean(sends) * 10**-0.3) / 1712 / (1 - fer)
    assert theory(RELAYED | keys) == pytest.approx(expected, rel=0.015)


@pytest.mark.parametrize(
    ("keys", "options"),
    [
        ({"channel.fading": "none"}, {}),
        ({"channel.fading": "clarke", "channel.doppler": 1e-4}, {"rician_k_db": -np.inf}),
        (
            {"channel.rician_k_db": 6, "network.destinations": 2},
            {"rician_k_db": 6, "num_branches": 2},
        ),
    ],
)
def test_a_direct_links_ber_is_the_exact_one(keys, options):
    found = theory(BLOCK | keys | {"frame.modulation": "16qam"})
    assert found["ber"] == pytest.approx(sdrwsn.bit_error_rate("16qam", 13, **options), rel=1e-3)
    assert ("fer" in found) == ("channel.doppler" not in keys)


@pytest.mark.parametrize(
    "keys",
    [
        {"network.sources": 2},
        {"network.relays": [2]},
        {"network.destinations": 2},
        {"network.sync": "burst"},
        {"network.relay": sdrwsn.AmplifyAndForward},
        {"channel.rician_k_db": 3},
        {"channel.shadowing_db": 4},
        {"channel.profile": "etu"},
        {"channel.tones": [{"offset_hz": 1e4}]},
        {"channel.fading": "clarke", "channel.doppler": 1e-4},
        {"radio.adc_bits": 4},
        {"nodes.relay.off_cycles": [5, 9]},
    ],
)
def test_there_is_none_where_it_would_not_hold(keys):
    assert theory(RELAYED | keys) == {}


def test_a_code_leaves_only_the_outage():
    assert theory(BLOCK | {"frame.code": "convolutional"}) == {
        "outage": pytest.approx(1 - np.exp(-(10**-0.3)))
    }
