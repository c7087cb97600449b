import json
import os
import signal
import subprocess
import sys
import threading
import time

import psutil
import pytest
from matplotlib.image import imread
from support import ROOT, command, sdrwsn_cli
from typer.testing import CliRunner

import sdrwsn
from sdrwsn._cores import usable_cores
from sdrwsn.blocks import relay
from sdrwsn.cli.app import app

FIXED_KEYS = {"frames_sent", "frames_detected", "frames_ok", "bits", "bit_errors", "ber"}
FIXED_KEYS |= {"update_rate", "payload_sha256", "air_seconds", "wall_seconds"}


def invoke(*arguments, status=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def test_json_is_one_object_with_the_fixed_keys(tmp_path):
    options = ["--frames", 5, "--seed", 3, "--set", "receiver.estimator=rls", "--record", tmp_path]
    live = json.loads(invoke("run", "three-hop", *options, "--json").stdout)
    again = json.loads(invoke("replay", tmp_path, "--check", "--json").stdout)
    assert live.keys() >= FIXED_KEYS
    assert (live["frames_sent"], live["bits"], live["update_rate"]) == (10, 18_000, 1)
    assert all(live[key] == again[key] for key in FIXED_KEYS - {"wall_seconds"})


def test_the_summary_and_plot(tmp_path):
    flowgraph = tmp_path / "[red]$x^$.toml"
    flowgraph.write_text((ROOT / "flowgraphs" / "two-hop.toml").read_text())
    (tmp_path / "note").write_bytes(bytes(3000))
    shown = invoke(
        *("run", flowgraph, "--plot", tmp_path / "run.png", "--send", tmp_path / "note"),
        *("--receive", tmp_path, "--set", "nodes.source-1.off_cycles=[6,8]"),
        *("--set", "nodes.relay-1-2.off_cycles=[0,99]", "--set", "channel.snr_db=30"),
    ).stdout
    for expected in ("[red]$x^$, seed 0", "BER", "SINR", "Update rate", "times real", "not heard"):
        assert expected in shown
    assert "2 frame(s) missing: 2-3" in " ".join(shown.split())
    assert imread(tmp_path / "run.png").std() > 0.05


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("run three-hopp", "did you mean three-hop?"),
        ("run three-hop --set channel.snr=4", "three-hop: unknown key channel.snr;"),
        ("run direct --frames 0", "frames must be a whole number from 1"),
        ("run direct --seed -1", "seed must be"),
        ("run direct --send nowhere.bin", "nowhere.bin: No such file"),
        ("run direct --plot picture.doc", "name the plot .png"),
        ("run direct --record-node all", "needs --record"),
        ("run direct --record-format cs8", "needs --record"),
        ("run direct --send a.png --plot a.png --force", "a.png is being sent"),
        ("replay nowhere", "nowhere"),
    ],
)
def test_bad_input_gets_status_2_and_a_message(arguments, message):
    result = invoke(*arguments.split(), status=2)
    assert message in result.stderr
    assert result.stdout == ""


def test_a_regression_gets_status_1():
    worse = ["--set", "receiver.estimator=nlms", "--set", "receiver.step=0.5"]
    result = invoke("replay", ROOT / "captures" / "three-hop", "--check", *worse, status=1)
    assert "check failed" in result.stderr


def test_a_failing_block_is_named_with_its_node(monkeypatch):
    monkeypatch.setattr(relay.Forwarder, "process", lambda *_: 1 / 0)
    result = invoke("run", "direct", "--set", "network.relays=[1]", status=1)
    assert "relay-1-1: block Forwarder failed: ZeroDivisionError" in result.stderr
    assert not [thread for thread in threading.enumerate() if "relay" in thread.name]


@pytest.mark.parametrize(
    ("placement", "target", "sent", "status", "message"),
    [
        ([], "main", signal.SIGINT, 130, "interrupted"),
        ([], "main", signal.SIGKILL, -signal.SIGKILL, ""),
        (["--processes"], "main", signal.SIGINT, 130, "interrupted"),
        (["--processes"], "relay-1-1", signal.SIGKILL, 1, "relay-1-1: its process was ended by"),
        (["--processes"], "main", signal.SIGKILL, -signal.SIGKILL, ""),
    ],
)
@pytest.mark.slow
def test_every_ending_leaves_no_process(tmp_path, placement, target, sent, status, message):
    options = ["--set", "network.relays=[1]", "--frames", 10**6, "--record", tmp_path, *placement]
    with subprocess.Popen(
        command("run", "direct", *options),
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"TMPDIR": str(tmp_path)},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        data = tmp_path / "destination.sigmf-data"
        while process.poll() is None and not (data.exists() and data.stat().st_size > 500_000):
            time.sleep(0.02)
        children = {child.cmdline()[-1]: child for child in psutil.Process(process.pid).children()}
        children.get(target, process).send_signal(sent)
        try:
            # The children share this pipe, so it closes only when all of them have gone.
            printed, errors = process.communicate(timeout=30)
        finally:
            process.kill()
    # A run as long as this gives the emulator a second core, if there is one.
    by_default = {"emulator"} if usable_cores() > 1 else set()
    parts = {"emulator", "source-1", "relay-1-1"} if placement else by_default
    assert set(children) - {"compiler"} == parts
    assert process.returncode == status
    assert message in errors
    assert ("Update rate" in printed) == (status == 130)
    assert "Traceback" not in errors


def test_help_and_relays_do_without_the_heavy_libraries():
    heavy = "{'numba', 'matplotlib'} & set(sys.modules)"
    modules = "sdrwsn.cli.app, sdrwsn.network.processes, sdrwsn.radio.timing_beacon"
    code = f"import sys, {modules}, sdrwsn.blocks.burst_gate; print({heavy})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
    assert sdrwsn_cli("--version").stdout == f"sdrwsn {sdrwsn.__version__}\n"


def test_ctrl_c_that_lands_in_a_finaliser_is_not_lost():
    code = """
import signal, time, weakref
from sdrwsn.stream.tasks import interrupt_once
interrupt_once()
try:
    weakref.finalize(set(), signal.raise_signal, signal.SIGTERM)
    time.sleep(20)
except KeyboardInterrupt:
    print("stopped")
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert (done.stdout, done.stderr) == ("stopped\n", "")
