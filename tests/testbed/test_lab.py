"""One deployment over real SSH, from up to down. The tests share it, and run in order."""

import json
import os
import random
import select
import shutil
import signal
import subprocess
import sys

import pytest
from support import ROOT, need_system_package, page_text
from testbed.lab import ADDRESSES, FAULTS, HOSTS, Lab, frames_ok, recover_from, shell, wait_for

import sdrwsn

pytestmark = pytest.mark.testbed

ESTIMATOR = """
class Still:
    def __init__(self, num_outputs, num_inputs):
        print("estimator of version {}", flush=True)
    def reset(self, channel):
        self.channel = channel
    def update(self, sent, received):
        pass
"""


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    for program, package in [("sshd", "openssh-server"), ("ip", "iproute2"), ("nft", "nftables")]:
        need_system_package(shutil.which(program, path=os.environ["PATH"] + ":/usr/sbin"), package)
    if os.geteuid():
        (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)("namespaces need root")
    with Lab(tmp_path_factory.mktemp("lab")) as lab:
        yield lab


def parts_running(lab):
    return {
        pid for host in HOSTS for pid, words in lab.processes(host).items() if "sdrwsn" in words
    }


def test_a_dry_run_touches_nothing(lab):
    before = sorted(lab.folder.iterdir())
    assert "sdrwsn node 'config/net <i>.toml' relay-1-2" in lab.deploy("up", "--dry-run").stdout
    assert sorted(lab.folder.iterdir()) == before


def test_an_unreachable_host_is_named_before_anything_is_installed(lab):
    lab.kill_all("east")
    assert "host east <&> is unreachable" in lab.deploy("up", status=1).stderr
    assert not lab.root("north").exists()
    lab.boot("east")


def test_a_busy_port_is_named_before_anything_is_installed(lab):
    hold = f"import socket; s = socket.create_server(('{ADDRESSES['south']}', 7601)); input()"
    with subprocess.Popen(
        lab.inside("south", sys.executable, "-c", hold), stdin=subprocess.PIPE
    ) as holder:
        wait_for(lambda: b":7601 " in shell(*lab.inside("south", "ss", "-Hltn")).stdout)
        errors = lab.deploy("up", status=1).stderr
        holder.communicate(b"\n")
    assert f"host south <&>: cannot listen on {ADDRESSES['south']}:7601" in errors
    assert not lab.root("north").exists()


def test_up_delivers_frames_and_can_be_repeated(lab):
    lab.deploy("up")
    wait_for(lambda: frames_ok(lab) > 20)
    running = parts_running(lab)
    assert lab.deploy("up").stderr.count("already running") == 3
    assert parts_running(lab) == running
    status = json.loads(lab.deploy("status", "--json").stdout)
    assert {(part["process"], part["health"]) for part in status["parts"]} == {("running", "up")}
    assert status["sources"][0]["frames_ok"] > 20
    assert "emulator | " in lab.deploy("logs", "emulator").stdout
    assert "relay-1-2 follows its own rule" in lab.deploy("logs", "relay").stdout


def test_each_host_has_only_its_own_secrets(lab):
    secrets = list(lab.root("east").rglob("*.secret"))
    assert sorted(path.stem for path in secrets) == ["destination-2", "relay-1-2"]
    assert {path.stat().st_mode & 0o777 for path in secrets} == {0o600}


def test_the_page_shows_the_deployment(lab, tmp_path):
    with subprocess.Popen(
        lab.deploy_command("status", "--watch"),
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    ) as watcher:
        try:
            url = watcher.stderr.readline().split()[-1]
            wait_for(lambda: "detector has started" in page_text(url, tmp_path, lab.inside("desk")))
            assert "net &lt;i&gt;" in page_text(url, tmp_path, lab.inside("desk"))
        finally:
            watcher.terminate()


@pytest.mark.parametrize("fault", FAULTS)
def test_a_fault_is_reported_and_delivery_resumes(lab, fault):
    recover_from(fault, lab)


def test_down_leaves_nothing_running_and_what_is_fetched_adds_up_and_replays(lab):
    lab.deploy("down")
    wait_for(lambda: all(len(lab.processes(host)) == 1 for host in HOSTS), seconds=10)  # sshd
    assert not list(lab.root("east").rglob("*.secret"))
    lab.deploy("status", status=1)

    lab.deploy("fetch", "--out", lab.folder / "fetched")
    (fetched,) = (lab.folder / "fetched").iterdir()
    assert len(list(fetched.glob("logs/*.log"))) == 7
    lines = [json.loads(line)["sources"][0] for line in (fetched / "metrics.jsonl").open()]
    lost = [
        n for line in lines for first, last in line["newly_lost"] for n in range(first, last + 1)
    ]
    assert len(lost) == len(set(lost)) > 0
    assert (
        lines[-1]["first_sequence"] + lines[-1]["frames_ok"] + len(lost)
        == lines[-1]["next_sequence"]
    )
    assert not any(line["corrupt_payloads"] for line in lines)

    first, second = (sdrwsn.replay(capture) for capture in sorted(fetched.glob("captures/*")))
    assert first.frames_ok >= 0.9 * first.frames_sent > 50
    assert second.frames_ok >= 0.8 * second.frames_sent


def test_a_file_with_repair_outlasts_its_receiver(lab):
    (lab.folder / "photo.jpg").write_bytes(sent := random.Random(0).randbytes(20_000))
    lab.write_inventory(settings={"payload.files": ["photo.jpg"], "payload.repair": 3})
    for earlier in lab.root("south").glob("deployments/*/runs/*"):
        shutil.rmtree(earlier)
    lab.deploy("up")
    wait_for(lambda: frames_ok(lab) > 80)
    os.kill(lab.pid_of("south", "detector"), signal.SIGKILL)
    wait_for(lambda: lab.metrics()[-1]["final"])
    assert "detector has restarted" in lab.events()
    # The file's own 99 frames went first, and mostly to the receiver that was killed.
    assert lab.metrics()[-1]["sources"][0]["file"]["frames_repaired"] < 40
    status = subprocess.run(lab.deploy_command("status"), capture_output=True, text=True)
    assert "its file is whole, 20000 bytes" in status.stdout
    lab.deploy("down")
    lab.deploy("fetch", "--out", lab.folder / "files")
    assert [path.read_bytes() for path in lab.folder.glob("files/*/received/*")] == [sent]


MESSAGE_SETTINGS = {
    "channel": {"snr_db": 30},
    "payload": {"messages_from": {"source-1": "udp://5001"}, "messages_to": "udp://5002"},
}
LISTEN = """
import socket
s = socket.socket(type=socket.SOCK_DGRAM); s.bind(("127.0.0.1", 5002)); print(flush=True)
while True: print(s.recv(9999).hex(), flush=True)
"""
SEND = """
import socket, sys
socket.socket(type=socket.SOCK_DGRAM).sendto(bytes.fromhex(sys.argv[1]), ("127.0.0.1", 5001))
"""


def test_a_datagram_comes_out_at_the_destination_also_after_the_source_restarts(lab):
    def figures():
        return lab.metrics()[-1]["sources"][0] if lab.metrics() else {}

    def carry(data):
        shell(*lab.inside("north", sys.executable, "-c", SEND, data.hex()))
        assert select.select([listener.stdout], [], [], 60)[0]
        return bytes.fromhex(listener.stdout.readline().decode())

    lab.write_inventory(settings=MESSAGE_SETTINGS, record_seconds=0)
    lab.deploy("up")
    wait_for(lambda: "messages" in figures() and figures()["frames_ok"] > 20)
    with subprocess.Popen(
        lab.inside("south", sys.executable, "-c", LISTEN), stdout=subprocess.PIPE
    ) as listener:
        try:
            listener.stdout.readline()
            assert carry(first := bytes(range(256)) * 3) == first
            os.kill(lab.pid_of("north", "source-1"), signal.SIGKILL)
            wait_for(lambda: "source-1 has started its messages again" in lab.events())
            assert carry(b"again") == b"again"
        finally:
            listener.kill()
    wait_for(lambda: figures()["messages"]["delivered"] == 2)
    messages = json.loads(lab.deploy("status", "--json").stdout)["sources"][0]["messages"]
    assert (messages["sent"], messages["lost"], messages["restarts"]) == (2, 0, 1)
    lab.deploy("down")


def test_a_change_to_our_code_installs_that_alone(lab, tmp_path):
    for folder in ("sdrwsn", "flowgraphs", "hardware/profiles"):
        shutil.copytree(ROOT / folder, tmp_path / folder)
    (tmp_path / "sdrwsn" / "added.py").write_text("")
    (lab.folder / "mine.py").write_text(ESTIMATOR.format(1))
    lab.write_inventory(settings={"receiver.estimator": "mine.py:Still"}, record_seconds=0)

    def stamps(pattern):
        return {path: path.stat().st_mtime_ns for path in lab.root("south").glob(pattern)}

    dependencies = stamps("dependencies/*/ready")
    said = lab.deploy("up", cwd=tmp_path).stderr
    assert all(f"{host} <&>: installing sdrwsn" in said for host in HOSTS)
    assert "dependencies" not in said
    assert dependencies == stamps("dependencies/*/ready") != {}
    assert stamps("environments/*/lib/*/site-packages/sdrwsn/added.py")

    environments = stamps("environments/*/ready")
    (lab.folder / "mine.py").write_text(ESTIMATOR.format(2))
    said = lab.deploy("up", cwd=tmp_path).stderr
    assert said.count("nothing to install") == 3
    assert "/mine.py" in said
    assert "my rule.py" not in said
    assert stamps("environments/*/ready").items() <= environments.items()
    wait_for(lambda: "estimator of version 2" in lab.deploy("logs", "detector").stdout)


def test_record_takes_a_capture_without_a_restart(lab, tmp_path):
    running = parts_running(lab)
    assert lab.deploy("record", 2, "--out", tmp_path / "it's $new").stdout.endswith("it's $new\n")
    assert parts_running(lab) == running
    result = sdrwsn.replay(tmp_path / "it's $new", {"receiver.estimator": "beacon"})
    assert result.air_seconds == 2
    assert result.frames_ok >= 0.9 * result.frames_sent > 30
    assert "the disk has" in lab.deploy("record", 1e6, "--out", tmp_path / "b", status=1).stderr
    lab.deploy("down")
    assert "deploy up first" in lab.deploy("record", 1, "--out", tmp_path / "b", status=1).stderr
    assert not (tmp_path / "b").exists()
