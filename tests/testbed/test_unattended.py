"""What looks after a host by itself: ending stuck parts, telling stale figures, and the budget."""

import io
import json
import os
import shlex
import socket
import subprocess
import sys
import tarfile
import time
from types import SimpleNamespace

import pytest
from hypothesis import given, strategies as st
from testbed.lab import wait_for
from typer.testing import CliRunner

from sdrwsn._disk import append_lines, last_lines, open_halves
from sdrwsn.cli.app import app
from sdrwsn.testbed import agent, units
from sdrwsn.testbed.attendant import Care
from sdrwsn.testbed.housekeeping import trim_environments, trim_runs
from sdrwsn.testbed.sites import Site
from sdrwsn.testbed.supervisor import Supervised

# It waits for input for longer than it may be stuck, and then hangs with its other threads alive.
PART = """
import time
from sdrwsn.stream.tasks import run_tasks, sleep
def work():
    print("started", flush=True)
    sleep(1.2)
    print("waited", flush=True)
    time.sleep(1000)
run_tasks({"part": work})
"""


@pytest.mark.slow
def test_the_builtin_supervisor_restarts_a_part_that_is_stuck_but_not_one_that_waits(tmp_path):
    keeper, log = Supervised(tmp_path / "lock"), tmp_path / "log"
    keeper.start([sys.executable, "-c", PART], tmp_path, Care(log, 10_000, 1), {})
    try:
        wait_for(lambda: last_lines(log, 1000).count("started") == 2)
    finally:
        keeper.stop()
    started, waited, stuck, ended, *_ = log.read_text().splitlines()
    assert (started, waited) == ("started", "waited")
    assert stuck.endswith("stuck: no progress for 1 s")
    assert ended.endswith("restarting")
    assert keeper.state() == "stopped"


def test_a_unit_fails_when_its_part_is_paused_and_feeds_systemd_s_watchdog(tmp_path):
    """The unit's command is run here, and a socket of ours stands for systemd's."""
    part = "from sdrwsn._pulse import pulse; import os; pulse(); os.kill(os.getpid(), 19)"
    care = Care(tmp_path / "log", 10_000, 0.3)
    text = units.unit_text("part", [sys.executable, "-c", part], tmp_path, care, {})
    command = shlex.split(text.partition("ExecStart=")[2].partition("\n")[0].replace("$$", "$"))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(f"\0sdrwsn-test-{os.getpid()}")
        notify = {"NOTIFY_SOCKET": f"@sdrwsn-test-{os.getpid()}"}
        assert subprocess.run(command, env=os.environ | notify, timeout=60).returncode == 1
        assert manager.recv(100, socket.MSG_DONTWAIT) == b"WATCHDOG=1"
    assert "stuck" in care.log.read_text()


@pytest.mark.parametrize(
    ("snapshot_age_s", "progress_age_s", "health", "status"),
    [(0, 0, ["up", "up"], 0), (0, 60, ["up", "stalled"], 1), (60, 60, [None, "silent"], 1)],
)
def test_status_believes_only_progress(
    tmp_path, monkeypatch, snapshot_age_s, progress_age_s, health, status
):
    """The host's agent is called here, where SSH would."""
    names = ["emulator", "source-1", "destination"]
    (tmp_path / "lab.toml").write_text(f"flowgraph = 'direct'\nhosts.a.nodes = {names}")
    (tmp_path / "plan.json").write_text(json.dumps({"run": "."}))
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(agent, "_states", lambda _: dict.fromkeys(names, "running"))

    def ask(*_):
        now = time.time()
        snapshot = {"time": now - snapshot_age_s, "progress_time": now - progress_age_s}
        snapshot |= {"nodes": [{"name": name, "state": "up"} for name in names[:2]]}
        (tmp_path / "status.json").write_text(
            json.dumps(snapshot | {"final": False, "air_seconds": 9})
        )
        return agent.status({})

    monkeypatch.setattr(Site, "ask", ask)
    answer = CliRunner().invoke(app, ["deploy", "status", "lab.toml", "--json"])
    assert answer.exit_code == status
    assert [part["health"] for part in json.loads(answer.stdout)["parts"][1:]] == health
    assert json.loads(answer.stdout)["age_s"] == pytest.approx(progress_age_s, abs=4)
    shown = CliRunner().invoke(app, ["deploy", "status", "lab.toml"]).stdout
    assert " s old" in shown
    assert ("stale" in shown) == bool(status)


@given(st.lists(st.integers(0, 40), max_size=60))
def test_a_rotated_file_keeps_its_latest_lines_within_the_budget(tmp_path_factory, lengths):
    path, written = tmp_path_factory.mktemp("log") / "log", b""
    for number, length in enumerate(lengths):
        written += (line := b"%d%b\n" % (number, b"." * length))
        append_lines(path, line, 400)
        kept = b"".join(file.read() for _, file in open_halves(path))
        assert written.endswith(kept)
        assert min(len(written), 200) <= len(kept) <= 400


def test_a_talkative_part_s_log_keeps_its_budget_and_is_all_fetched(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    log = tmp_path / "runs" / "1" / "logs" / "part.log"
    log.parent.mkdir(parents=True)
    keeper = Supervised(tmp_path / "lock")
    keeper.start(["seq", "200000"], tmp_path, Care(log, 100_000, 20), {})
    wait_for(lambda: keeper.state() == "stopped")
    monkeypatch.setattr(sys, "stdout", SimpleNamespace(buffer=(sent := io.BytesIO())))
    agent.fetch({})
    with tarfile.open(fileobj=io.BytesIO(sent.getvalue())) as archive:
        assert archive.getnames() == ["1/logs/part.log.1", "1/logs/part.log"]
        fetched = b"".join(archive.extractfile(member).read() for member in archive)
    assert 50_000 <= len(fetched) == sum(p.stat().st_size for p in log.parent.iterdir()) <= 100_000
    assert b"".join(b"%d\n" % n for n in range(1, 200_001)).endswith(fetched)


def make(folder, names, size_bytes=100):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(bytes(size_bytes))


def files_in(folder):
    return {str(path.relative_to(folder)) for path in folder.rglob("*") if path.is_file()}


def test_the_oldest_runs_go_first_but_never_a_recording_or_a_received_file(tmp_path):
    own = ["logs/a.log", "logs/a.log.1", "metrics.jsonl", "metrics.jsonl.1", "status.json"]
    users = {"2/captures/001/destination.sigmf-data", "2/received/source-1.log", "2/received.json"}
    make(tmp_path, [*users, *(f"{run}/{name}" for run in "1234" for name in own)])
    trim_runs(tmp_path / "4", budget_bytes=1000)
    assert files_in(tmp_path) == users | {f"{run}/{name}" for run in "34" for name in own}
    assert not (tmp_path / "1").exists()


def test_only_environments_that_nothing_uses_are_removed(tmp_path):
    make(tmp_path / "environments", ["old/ready", "next/ready", "running/ready", "installing/bin"])
    make(tmp_path, ["deployments/other/environment"])
    (tmp_path / "deployments/other/environment").write_text("environments/next")
    (tmp_path / "deployments/other/plan.json").write_text('{"version": "running"}')
    make(tmp_path / "dependencies", ["old/ready", "running/ready"])
    for name in ("old", "running"):
        (tmp_path / "environments" / name / "dependencies").write_text(f"dependencies/{name}")
    trim_environments(tmp_path)
    assert files_in(tmp_path / "dependencies") == {"running/ready"}
    kept = {path.name for path in (tmp_path / "environments").iterdir()}
    assert kept == {"next", "running", "installing"}
