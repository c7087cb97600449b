"""Users' estimators, detectors, relays and blocks in running networks."""

import json
import pickle
import runpy
import subprocess
import sys

import numpy as np
import pytest
from support import ROOT, delivered, run, sdrwsn_cli, transmitted

import sdrwsn
from sdrwsn._processes import RUN_MODULE

FAST_FADING = {"channel.doppler": 3e-4, "channel.snr_db": 6}
OWN_NLMS = {"receiver.estimator": "nlms.py:Nlms", "receiver.estimator_options.step": 0.1}
# The relay is the only way through.
CHAIN = {
    "network": {"relays": [1]},
    "frame": {"symbols": 200},
    "channel": {
        "snr_db": 25,
        "fading": "none",
        "links": [{"from": "source", "to": "destination", "gain_db": -200}],
    },
}
PLACES = ["source.tx_blocks", "relay.rx_blocks", "relay.tx_blocks", "destination.rx_blocks"]


@pytest.mark.slow
def test_an_own_nlms_matches_the_built_in_one_wherever_it_runs(here):
    threads = run("fading", FAST_FADING | OWN_NLMS, frames=8, record="capture")
    builtin = sdrwsn.replay("capture", {"receiver.estimator": "nlms"})  # It keeps the step.
    assert threads.bit_errors == pytest.approx(builtin.bit_errors, rel=0.1)
    assert (
        10 < threads.bit_errors < sdrwsn.replay("capture", {"receiver.estimator": "ls"}).bit_errors
    )
    assert threads.update_rate == 1
    assert (
        run("fading", FAST_FADING | OWN_NLMS, frames=8, processes=True).sources == threads.sources
    )
    assert (
        sdrwsn.replay("capture", {"receiver.estimator": "nlms.py:Nlms"}).sources == threads.sources
    )


@pytest.mark.parametrize("step", [-0.1, -0.5])
@pytest.mark.slow
def test_an_estimator_with_its_sign_reversed_fails(here, step):
    result = run("fading", OWN_NLMS | {"receiver.estimator_options.step": step}, frames=2)
    assert result.frames_ok == 0
    assert result.ber > 0.2
    sdrwsn.plot(result)


def test_an_estimator_with_a_bound_is_treated_as_sm_nlms_is(here):
    builtin = run("fading", {"receiver.estimator": "sm-nlms", "receiver.bound": 4.5}, frames=4)
    own = run("fading", {"receiver.estimator": "mine.py:SmNlms"}, frames=4)
    assert 0.01 < own.update_rate == pytest.approx(builtin.update_rate, abs=1e-3)
    with pytest.warns(
        sdrwsn.InputWarning, match=r"mine\.py:SmNlms starts a frame with a bound of 0\.8, which"
    ):
        run(
            "fading",
            {"receiver.estimator": "mine.py:SmNlms", "receiver.estimator_options.bound": 0.8},
            frames=1,
        )


@pytest.mark.parametrize(
    ("name", "options"),
    [("NLMS", {"step": 0.1}), ("RLS", {"forgetting": 0.99}), ("Beacon", {"bound": 4.0})],
)
def test_built_in_estimators_go_through_the_same_door(name, options):
    keys = FAST_FADING | {"receiver.estimator_options": options}
    by_name = run("fading", keys | {"receiver.estimator": name.lower()}, frames=2)
    by_class = run("fading", keys | {"receiver.estimator": f"sdrwsn:{name}"}, frames=2)
    assert by_class.bit_errors == by_name.bit_errors
    assert by_class.update_rate == pytest.approx(by_name.update_rate, abs=2e-3)


@pytest.mark.parametrize("start", ["fit", "zero"])
def test_an_instance_is_used_itself_even_when_a_source_and_a_hop_are_missing(start):
    nlms = runpy.run_path(ROOT / "examples" / "nlms.py")["Nlms"]
    keys = {"nodes.source-1.off_cycles": [0, 5], "channel.snr_db": 25, "receiver.start": start}
    keys |= {
        "frame.symbols": 200,
        "nodes.destination.losses_per_s": 300,
        "nodes.destination.loss_samples": 50,
    }
    instance = nlms(4, 2, step=0.3)
    given = run("two-hop", keys | {"receiver.estimator": instance}, frames=8, per_frame=True)
    made = run(
        "two-hop",
        keys | {"receiver.estimator": nlms, "receiver.estimator_options.step": 0.3},
        frames=8,
    )
    assert (given.per_frame["channel"][:, ::2, 1] == 0).sum(axis=1).tolist().count(1) > 0
    assert given.sources[0].frames_detected < given.sources[1].frames_detected
    assert given.frames_ok == made.frames_ok > 4
    assert given.sources[1].sinr_db == pytest.approx(made.sources[1].sinr_db)
    assert instance.channel.any()


def test_an_own_detector_decides_the_bits(here):
    keys = {"receiver.detector": "mine.py:MatchedFilter", "channel.snr_db": 7}
    assert (
        run("direct", keys, frames=3).bit_errors
        == run("direct", {"channel.snr_db": 7}, frames=3).bit_errors
        > 0
    )
    keys |= {"receiver.detector_options.sign": -1, "receiver.estimator": "ls"}
    assert run("direct", keys, frames=1).ber > 0.9


def test_an_own_relay_sets_the_gain_or_stays_silent_node_by_node(here):
    keys = {
        "network.relay": "mine.py:Gain",
        "network.relay_options.gain": 0.5,
        "network.relay_gain": 0.5,
    }
    own, builtin = (run("two-hop", k, frames=4) for k in (keys, {"network.relay_gain": 0.5}))
    assert own.sources == builtin.sources
    keys |= {
        "nodes.relay.relay_options.silent": ["relay-1-1", "relay-1-2"],
        "nodes.relay-1-2.relay": "amplify",
    }
    sent = {node.name: node.bursts > 0 for node in run("two-hop", keys, frames=2).nodes}
    assert [sent[f"relay-1-{n}"] for n in (1, 2, 3)] == [False, True, True]


@pytest.mark.parametrize("sync", ["shared", "burst"])
@pytest.mark.parametrize("place", PLACES)
def test_a_block_is_in_the_signal_path(here, place, sync):
    def frames_ok(by):
        keys = {f"nodes.{place}": [{"block": "mine.py:Scale", "by": by}], "network.sync": sync}
        return run(CHAIN, keys, frames=4).frames_ok

    assert (frames_ok(0), frames_ok(-1)) == (0, 4)


@pytest.mark.parametrize("size", [100, 3000])
def test_a_block_that_holds_samples_back_loses_none_of_a_burst(here, size):
    blocks = [{"block": "mine.py:InBlocksOf", "size": size}]
    keys = {"nodes.source.tx_blocks": blocks, "nodes.relay.tx_blocks": blocks}
    assert run(CHAIN, keys, frames=4).sources == run(CHAIN, frames=4).sources


def test_blocks_can_be_given_to_one_antenna_or_written_for_one(here):
    def gains_db(keys):
        result = run("direct", {"network.destinations": 2, "channel.snr_db": 30} | keys, frames=3)
        assert result.frames_ok == 3
        return [link.gain_db for link in result.links]

    halve = [{"block": "mine.py:OneChannel", "by": 0.5}]
    assert gains_db({"nodes.destination.rx_blocks": halve}) == pytest.approx([-6, -6], abs=0.2)
    keys = {"network.separate_destinations": True, "nodes.destination-2.rx_blocks": halve}
    assert gains_db(keys) == pytest.approx([0, -6], abs=0.2)


def test_paths_are_relative_to_the_flowgraph_and_an_edit_is_seen(here, monkeypatch):
    (here / "net.toml").write_text(
        '[nodes.source]\ntx_blocks = ["mute.py:Mute"]\n[channel]\nsnr_db = 20'
    )
    (here / "mute.py").write_text(
        "import amount\nclass Mute:\n"
        "    def process(self, chunk): yield chunk.with_data(amount.BY * chunk.data)"
    )
    monkeypatch.chdir(ROOT)
    for by in (1, 0, 1):
        (here / "amount.py").write_text(f"BY = {by}")
        assert sdrwsn.run(here / "net.toml", frames=2).frames_ok == 2 * by


@pytest.mark.slow
def test_the_command_finds_a_package_in_the_current_folder_from_every_process(here):
    (here / "lab").mkdir()
    (here / "lab" / "__init__.py").touch()
    (here / "mine.py").rename(here / "lab" / "base.py")
    (here / "lab" / "rules.py").write_text("from .base import Gain")
    options = [
        "--set",
        "network.relay=lab.rules:Gain",
        "--set",
        'network.relay_options.silent=["relay-1-1"]',
    ]
    command = [
        sys.executable,
        "-c",
        RUN_MODULE,
        "sdrwsn",
        "run",
        "two-hop",
        "--frames",
        "2",
        "--processes",
    ]
    done = subprocess.run([*command, *options, "--json"], capture_output=True, check=True)
    assert [node["bursts"] > 0 for node in json.loads(done.stdout)["nodes"][2:]] == [
        False,
        True,
        True,
    ]


def test_classes_and_instances_from_a_notebook_reach_other_processes():
    cell = {"__name__": "__main__"}
    exec((ROOT / "tests" / "plugins" / "users_parts.py").read_text(), cell)
    keys = {"network.relay": cell["Gain"], "nodes.source.tx_blocks": [cell["Scale"](by=0.25)]}
    result = run(CHAIN, keys | {"channel.snr_db": 40}, frames=2, processes=True)
    assert result.sources[0].sinr_db == pytest.approx(40 - 12 - 3, abs=1)


def test_a_receiver_pickles_in_mid_stream_with_the_users_code(here):
    flowgraph = sdrwsn.load_flowgraph("direct", OWN_NLMS | {"frame.symbols": 200})
    iq = np.r_[transmitted(flowgraph.layout, [b"x"] * 32), np.zeros((500, 1), np.complex64)]
    for keys in ({}, {"receiver.estimator": "beacon", "receiver.estimator_options": {}}):
        receiver = sdrwsn.Receiver(sdrwsn.load_flowgraph(flowgraph, keys))
        early = list(receiver.process(sdrwsn.Chunk(iq[:17_000])))
        late = pickle.loads(pickle.dumps(receiver)).stream([sdrwsn.Chunk(iq[17_000:], 17_000)])
        packets = np.concatenate([chunk.data for chunk in (*early, *late)])
        assert early
        assert delivered(packets) == [(0, n) for n in range(32)]


@pytest.mark.parametrize("command", [["run"], ["sweep", "--workers", "1"]])
@pytest.mark.slow
def test_what_a_part_prints_stays_out_of_the_json(here, command):
    keys = ["network.relays=[1]", "frame.symbols=200"]
    keys += [f"{key}=mine.py:Talkative" for key in ("network.relay", "receiver.detector")]
    done = sdrwsn_cli(*command, "direct", "--frames", 1, "--json", *(f"--set={k}" for k in keys))
    assert json.loads(done.stdout)["flowgraph"] == "direct"
    assert {"made", "heard", "detecting"} <= set(done.stderr.splitlines())


def test_a_single_block_needs_no_list(here):
    def with_blocks(given):
        return sdrwsn.load_flowgraph("direct", {"nodes.destination.rx_blocks": given})

    for block in ("mine.py:InPlace", {"block": "mine.py:Scale", "by": 2}, sdrwsn.Tap(print)):
        assert with_blocks(block) == with_blocks([block])


@pytest.mark.slow
def test_the_example_runs_as_its_docstring_says():
    line = (ROOT / "examples" / "nlms.py").read_text().splitlines()[2]
    done = sdrwsn_cli(*line.replace("100", "2").split()[1:], "--json", cwd=ROOT)
    assert json.loads(done.stdout)["frames_ok"] == 4
