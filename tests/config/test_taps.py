import re

import pytest

from sdrwsn import InputError, InputWarning, load_flowgraph
from sdrwsn.config.loading import parse_settings

LINK = 'channel.links=[{{from="source",to="relay-1",{}}}]'.format


def load(settings):
    return load_flowgraph("three-hop", parse_settings(settings.split()))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("channel.delays_s=[0,1e-6] channel.powers_db=[0]", "has 1 value(s) and channel.delays_s"),
        ("channel.powers_db=[0,-3]", "channel.delays_s has 0"),
        ("channel.delays_s=[0] " + LINK("powers_db=[0]"), "channel.links[0].delays_s has 0"),
        ("channel.profile=etu channel.delays_s=[0]", "takes the place of delays_s"),
        (LINK('profile="epa",powers_db=[0]'), 'channel.links[0].profile = "epa" takes the place'),
        ("channel.profile=urban", '"epa" or "etu" or "eva" or "none"'),
        ("channel.delays_s=[0,nan]", "each a number from 0 up, not [0, NaN]"),
        ("channel.delays_s=[-1e-6]", "each a number from 0 up"),
        ("channel.delays_s=1e-6", "channel.delays_s must be a list"),
        ("channel.delays_s=[0] channel.powers_db=[nan]", "channel.powers_db must be"),
        (LINK("rician_k_db=nan"), "channel.links[0].rician_k_db must be a number from -100 to 100"),
        (f"channel.delays_s=[{'0,' * 33}]", "at most 32 entries"),
        ("channel.delays_s=[0,2,4]", "channel.delays_s is in seconds, and 4 s is far past"),
        (LINK("delays_s=[inf]"), "channel.links[0].delays_s is in seconds"),
        ("channel.profile=etu radio.sample_rate_hz=20e6", "a tap 50 symbols late; the limit is 24"),
        ("channel.delays_s=[0,17e-6] frame.guard=99", "25.5 symbols over 3 hop(s); the limit"),
        ("channel.delays_s=[0,11e-6]", "guard of 16; set frame.guard = 17"),
        ("channel.delays_s=[0,10e-6] channel.max_delay_samples=2", "set frame.guard = 18"),
    ],
)
def test_bad_taps_are_named_in_one_line(settings, message):
    with pytest.raises(InputError, match=re.escape(message)) as refusal:
        load(settings)
    assert "\n" not in str(refusal.value)


@pytest.mark.parametrize(
    "settings",
    [
        "channel.profile=etu",
        "channel.profile=etu radio.sample_rate_hz=2e6",
        "channel.delays_s=[0,2e-6,4e-6] network.relays=[1,1,1,1]",
        "channel.delays_s=[0,16e-6] frame.guard=24",
        "channel.profile=eva channel.delays_s=[] channel.powers_db=[]",
        "channel.profile=none channel.delays_s=[0,1e-6]",
        LINK("delays_s=[0,32e-6]"),
    ],
)
def test_taps_within_the_limit_load_and_load_back(settings):
    flowgraph = load(settings)
    assert load_flowgraph(flowgraph.to_dict()) == flowgraph


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ("channel.multipath_db=-3 channel.profile=epa", "multipath_db is ignored, since channel.p"),
        ("channel.fading=none " + LINK("rician_k_db=3"), "links[0].rician_k_db is ignored"),
    ],
)
def test_keys_that_do_nothing_are_warned_of(settings, message):
    with pytest.warns(InputWarning, match=re.escape(message)):
        load(settings)
