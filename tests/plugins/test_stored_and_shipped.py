"""Users' parts in captures, sweeps and deployments."""

import json
import re
import shlex
from pathlib import Path

import msgspec
import numpy as np
import pytest
from support import run

import sdrwsn
from sdrwsn.config.loading import parse_settings
from sdrwsn.plugins.importing import sources_of
from sdrwsn.testbed import plan
from sdrwsn.testbed.inventory import load_inventory

SMALL = {"frame.symbols": 200, "channel.snr_db": 8}
TRAP = "open('imported', 'w').close()\nfrom mine import *\nfrom nlms import *\n"


def edit_flowgraph(capture, change):
    path = Path(capture, "destination.sigmf-meta")
    meta = json.loads(path.read_text())
    change(meta["global"]["sdrwsn:flowgraph"])
    path.write_text(json.dumps(meta))


def test_replay_says_which_settings_allow_a_captures_parts_and_they_work(here):
    keys = {"receiver.estimator": "nlms.py:Nlms", "receiver.detector": "mine.py:MatchedFilter"}
    keys["nodes.destination.rx_blocks"] = [{"block": "mine.py:Scale", "by": 0.5}]
    live = run("direct", SMALL | keys, frames=3, record="capture")
    assert str(here) not in Path("capture/destination.sigmf-meta").read_text()
    with pytest.raises(sdrwsn.InputError, match="never imports") as refusal:
        sdrwsn.replay("capture")
    allow, avoid = re.search("pass (.*); or do without: (.*)", str(refusal.value)).groups()
    again = sdrwsn.replay("capture", parse_settings(shlex.split(allow)[1::2]), check=True)
    assert (again.sources, again.links, again.check_failures) == (live.sources, live.links, [])
    without = sdrwsn.replay("capture", parse_settings(shlex.split(avoid)[1::2]))
    assert without.links[0].gain_db == pytest.approx(live.links[0].gain_db + 6, abs=0.3)


@pytest.mark.parametrize("name", ["trap.py:Faulty", "trap:Faulty"])
@pytest.mark.parametrize(
    ("table", "key", "runs"),
    [("receiver", "estimator", False), ("receiver", "detector", False), ("network", "relay", True)],
)
def test_a_capture_imports_nothing_by_itself(here, name, table, key, runs):
    (here / "trap.py").write_text(TRAP)
    run("direct", SMALL | {"network.relays": [1]}, frames=1, record="capture")
    edit_flowgraph("capture", lambda flowgraph: flowgraph[table].update({key: name}))
    if runs:  # The receiver has no need of the relays' code.
        assert sdrwsn.replay("capture", {"receiver.passes": 2}).frames_detected == 1
    else:
        with pytest.raises(sdrwsn.InputError, match=f"--set {table}.{key}={name}"):
            sdrwsn.replay("capture", {"receiver.passes": 2})
    assert not (here / "imported").exists()


def test_a_capture_made_with_objects_asks_for_them_again(here):
    keys = {"receiver.estimator": sdrwsn.MMSE, "receiver.estimator_options.noise_variance": 1.0}
    keys["receiver.estimator_options.channel_correlation"] = np.eye(1)
    live = run("direct", SMALL | keys, frames=1, record="capture")
    with pytest.raises(sdrwsn.InputError, match=r"receiver\.estimator=FILE\.py:MMSE"):
        sdrwsn.replay("capture")
    with pytest.raises(sdrwsn.InputError, match="channel_correlation that a capture cannot hold"):
        sdrwsn.replay("capture", {"receiver.estimator": sdrwsn.MMSE})
    assert sdrwsn.replay("capture", keys).sources == live.sources


def small_sweep(estimators, **options):
    flowgraph = sdrwsn.load_flowgraph("direct", SMALL | {"receiver.estimator_options.step": 0.5})
    options = {"level": "symbol", "frames": 6, "batch_frames": 3, "workers": 1} | options
    return sdrwsn.sweep(flowgraph, {"receiver.estimator": estimators}, **options)


@pytest.mark.slow
def test_a_sweep_sets_own_estimators_beside_built_in_ones(here):
    notebook = {"__name__": "__main__"}
    exec((here / "nlms.py").read_text(), notebook)
    result = small_sweep(["ls", "nlms", "nlms.py:Nlms", notebook["Nlms"]], workers=2, out="out")
    frozen, *others = [point.bit_errors for point in result.points]
    assert others == [others[0]] * 3 != [frozen] * 3
    names = [
        point["settings"] for point in json.loads(Path("out/sweep.json").read_text())["points"]
    ]
    assert [n["receiver.estimator"] for n in names] == ["ls", "nlms", "nlms.py:Nlms", "Nlms"]


def test_instances_in_a_sweep_are_told_apart_and_can_be_resumed(here):
    def of_steps(*steps):
        vary = {"receiver.estimator": [sdrwsn.NLMS(1, 1, step) for step in steps]}
        return sdrwsn.sweep(SMALL, vary, level="symbol", frames=3, workers=1, out="out").points

    points = of_steps(0.02, 1.0)
    assert [p.settings["receiver.estimator"] for p in points] == ["NLMS #1", "NLMS #2"]
    assert points[0].ber < points[1].ber
    assert of_steps(0.02, 1.0) == points
    with pytest.raises(sdrwsn.InputError, match="code has changed"):
        of_steps(0.02, 0.9)


def test_a_sweep_is_not_resumed_with_other_code_and_its_folder_imports_nothing(here):
    assert small_sweep(["nlms.py:Nlms"], out="out") == small_sweep(["nlms.py:Nlms"], out="out")
    source = (here / "nlms.py").read_text()
    (here / "nlms.py").write_text(source.replace("+=", "-="))
    with pytest.raises(sdrwsn.InputError, match="code has changed since out was begun"):
        small_sweep(["nlms.py:Nlms"], out="out")
    (here / "trap.py").write_text(TRAP)
    journal = here / "out" / "batches.jsonl"
    journal.write_text(journal.read_text().replace('"detector":"mmse"', '"detector":"trap.py:X"'))
    with pytest.raises(sdrwsn.InputError, match=r"receiver\.detector is trap\.py:X there"):
        small_sweep(["nlms.py:Nlms"], out="out")
    assert not (here / "imported").exists()


def test_the_symbol_level_refuses_parts_that_need_a_waveform(here):
    for key, value in [
        ("network.relay", "mine.py:Gain"),
        ("nodes.source.tx_blocks", ["mine.py:Faulty"]),
    ]:
        with pytest.raises(sdrwsn.InputError, match=f"cannot honour {key}"):
            sdrwsn.sweep("two-hop", {key: [value]}, level="symbol", workers=1)


def test_helpers_in_a_plain_folder_are_shipped_and_their_edits_are_seen(here):
    (here / "lib").mkdir()
    (here / "top.py").write_text(
        "import mine\nfrom lib import gains\n"
        "Gain = lambda layout: mine.Gain(layout, '', gains.GAIN)"
    )
    (here / "lib" / "gains.py").write_text("from .values import GAIN")
    (here / "lib" / "unrelated.py").touch()
    snrs_db = []
    for gain in (0, 1):
        (here / "lib" / "values.py").write_text(f"GAIN = {gain}")
        result = run("two-hop", {"network.relay": "top.py:Gain"}, frames=1)
        snrs_db.append(result.sources[0].sinr_db)
    assert snrs_db[1] > snrs_db[0] + 3
    shipped = sorted(map(str, sources_of(here / "top.py").files))
    assert shipped == ["lib/gains.py", "lib/values.py", "mine.py", "top.py"]


def test_a_deployment_carries_the_files_that_its_parts_need(here, monkeypatch):
    (here / "top.py").write_text("from mine import Gain")
    (here / "unrelated.py").touch()
    (here / "lab.toml").write_text(
        'flowgraph = "two-hop"\nsettings.network.relay = "top.py:Gain"\n'
        'settings.receiver.estimator = "nlms:Nlms"\n'
        'settings.receiver.detector = "sdrwsn:ZFDetector"\n'
        '[hosts.a]\nnodes = ["source", "relay", "destination", "emulator"]'
    )
    (here / "host").mkdir()
    monkeypatch.chdir(here / "host")
    files = plan.shared_files(load_inventory(here / "lab.toml"))
    assert sorted(Path(name).name for name in files) == [
        "mine.py",
        "nlms.py",
        "top.py",
        "two-hop.toml",
    ]
    shipped = msgspec.toml.decode(files["two-hop.toml"])
    assert shipped["receiver"]["detector"] == "sdrwsn:ZFDetector"
    for name, content in files.items():
        Path(name).parent.mkdir(parents=True, exist_ok=True)
        Path(name).write_bytes(content)
    for original in here.glob("*.py"):
        original.unlink()
    assert sdrwsn.run("two-hop.toml", frames=1).update_rate == 1
