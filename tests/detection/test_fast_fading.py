"""`sm-kalman` in a network. `benchmarks/fast_fading.py` has the runs at full length."""

import subprocess
import sys

import pytest
from support import run

import sdrwsn

KALMAN = {"receiver.estimator": "sm-kalman"}
BEACON = {"receiver.estimator": "beacon"}
AT_4_DB = {"channel.snr_db": 4}


def test_it_follows_fading_that_defeats_beacon():
    kalman, beacon = (run("fast-fading", keys, frames=30) for keys in ({}, BEACON))
    assert kalman.ber <= 2e-4 < beacon.ber / 10
    assert kalman.update_rate <= 0.35


def test_it_rests_on_a_still_channel():
    result = run("three-hop", KALMAN, frames=30)
    assert result.ber <= 3e-5
    assert result.update_rate <= 0.05


@pytest.mark.slow
def test_smoothing_lowers_the_errors_and_a_replay_agrees(tmp_path):
    keys = AT_4_DB | {"receiver.passes": 2}
    twice = run("fast-fading", keys, frames=10, record=tmp_path)
    assert twice.bit_errors < 0.8 * sdrwsn.replay(tmp_path, {"receiver.passes": 1}).bit_errors
    assert sdrwsn.replay(tmp_path).sources == twice.sources


@pytest.mark.parametrize("passes", [1, 2])
def test_the_class_goes_through_the_same_door_as_a_users(passes):
    keys = AT_4_DB | {"receiver.passes": passes, "frame.symbols": 400}
    by_class = {
        "receiver.estimator": "sdrwsn:SMKalman",
        "receiver.estimator_options.noise_variance": 1,
    }
    named, own = (run("fast-fading", keys | more, frames=2) for more in ({}, by_class))
    assert 0 < own.bit_errors == named.bit_errors
    assert own.update_rate == named.update_rate


def test_a_smoother_that_gives_the_wrong_thing_is_named():
    class Careless(sdrwsn.NLMS):
        def smooth(self, sent, received, num_known):
            return self.channel

    keys = {"receiver.estimator": Careless, "receiver.passes": 2, "frame.symbols": 200}
    with pytest.raises((sdrwsn.InputError, sdrwsn.RunError), match="ndarray from smooth"):
        run("direct", keys, frames=1)


def test_it_follows_several_taps_better_than_beacon():
    keys = {"channel.fading": "clarke", "channel.doppler": 4e-4}
    kalman, beacon = (run("multipath", keys | name, frames=5) for name in (KALMAN, BEACON))
    assert kalman.bit_errors < beacon.bit_errors / 2


@pytest.mark.slow
def test_only_a_run_that_needs_them_loads_the_kalman_and_multipath_modules():
    script = """
import sys, sdrwsn
for name in "three-hop", "fast-fading", "multipath":
    sdrwsn.run(name, frames=1)
    print("sdrwsn.estimation.kalman" in sys.modules, "sdrwsn.detection.multipath" in sys.modules)
"""
    output = subprocess.check_output([sys.executable, "-c", script], text=True, timeout=240)
    assert output.splitlines() == ["False False", "True False", "True True"]
