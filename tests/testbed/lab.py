"""A testbed on one machine: network namespaces on a bridge, each with a real sshd. Needs root."""

import json
import os
import shutil
import signal
import subprocess
import sys
import sysconfig
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import tomli_w

ADDRESSES = {"desk": "10.77.0.1", "north": "10.77.0.2", "east": "10.77.0.3", "south": "10.77.0.4"}
HOSTS = ["north", "east", "south"]
NODES = {
    "north": ["emulator", "source", "relay-1-1"],
    "east": ["relay-1-2", "destination-2"],
    "south": ["destination-1", "detector"],
}
FLOWGRAPH = """
[network]
relays = [2]
destinations = 2
relay_gain = "auto"
[channel]
snr_db = 18
[radio]
sample_rate_hz = 1e5
[nodes.relay-1-2]
relay = "my rule.py:Announcing"
"""
RULE = """
import sdrwsn
class Announcing(sdrwsn.AmplifyAndForward):
    def __init__(self, layout, node):
        super().__init__(layout, "auto")
        print(node, "follows its own rule", flush=True)
"""
AWKWARD = """lab <b>"one"</b> it's $HOME `id` 100%"""


def shell(*command, **options):
    return subprocess.run(list(map(str, command)), check=True, capture_output=True, **options)


def wait_for(condition, seconds=90):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
    return value


class Lab:
    """The user sits at `desk`, which holds the bridge. No namespace has a route out."""

    def __init__(self, folder, **host_keys):
        self.folder, self.inventory = folder, folder / "my lab.toml"
        self._host_keys = host_keys or {
            "site_packages": sysconfig.get_path("purelib"),
            "pip_options": ["--no-index"],
        }
        self._servers = {}
        self._stack = ExitStack()

    def __enter__(self):
        with ExitStack() as stack:
            for name in ADDRESSES:
                shell("ip", "netns", "add", self.namespace(name))
                stack.callback(shell, "ip", "netns", "delete", self.namespace(name))
                stack.callback(self.kill_all, name)
            self._wire()
            self._configure_ssh()
            for host in HOSTS:
                self.boot(host)
            self.write_inventory()
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *exception):
        self._stack.close()

    def namespace(self, name):
        return f"sdrwsn-{os.getpid()}-{name}"

    def inside(self, name, *command):
        return ["ip", "netns", "exec", self.namespace(name), *map(str, command)]

    def root(self, host):
        return self.folder / f"{host}'s $root"

    def write_inventory(self, **keys):
        (self.folder / "net <i>.toml").write_text(FLOWGRAPH)
        (self.folder / "my rule.py").write_text(RULE)
        hosts = {
            f"{host} <&>": {"ssh": host, "address": ADDRESSES[host], "nodes": NODES[host]}
            | {"python": sys.executable, "root": str(self.root(host)), "supervisor": "builtin"}
            | self._host_keys
            for host in HOSTS
        }
        document = {"name": AWKWARD, "flowgraph": "net <i>.toml", "ssh_config": "ssh_config"}
        self.inventory.write_text(
            tomli_w.dumps(document | {"record_seconds": 4, "hosts": hosts} | keys)
        )

    def deploy_command(self, action, *options):
        return self.inside(
            "desk", sys.executable, "-m", "sdrwsn", "deploy", action, self.inventory, *options
        )

    def deploy(self, action, *options, status=0, cwd=None):
        command = self.deploy_command(action, *options)
        done = subprocess.run(command, capture_output=True, text=True, timeout=250, cwd=cwd)
        assert status in (None, done.returncode), done.stdout + done.stderr
        return done

    def metrics(self):
        """Of the latest run."""
        paths = sorted(self.root("south").glob("deployments/*/runs/*/metrics.jsonl"))
        lines = paths[-1].read_text().splitlines(True) if paths else []
        return [json.loads(line) for line in lines if line.endswith("\n")]

    def events(self):
        return [event for line in self.metrics() for event in line["events"]]

    def processes(self, host):
        """Command lines by process id, for all that runs on `host`."""
        found = {}
        for pid in shell("ip", "netns", "pids", self.namespace(host)).stdout.split():
            with suppress(OSError):
                if words := Path(f"/proc/{int(pid)}/cmdline").read_text().split("\0")[:-1]:
                    found[int(pid)] = words
        return found

    def pid_of(self, host, part):
        commands = self.processes(host).items()
        (pid,) = (
            p for p, words in commands if words[1:4:2] == ["-c", "sdrwsn"] and part in words[4:7]
        )
        return pid

    def boot(self, host):
        Path("/run/sshd").mkdir(exist_ok=True)
        options = [
            f"ListenAddress {ADDRESSES[host]}",
            f"HostKey {self.folder}/host_key",
            f"AuthorizedKeysFile {self.folder}/user_key.pub",
            f"SetEnv HOME={self.folder}",  # So that a power cut never hits root's login scripts.
            *(
                "PidFile none",
                "StrictModes no",
                "UsePAM yes",
                "UseDNS no",
                "PasswordAuthentication no",
            ),
        ]
        (self.folder / f"sshd_{host}").write_text("\n".join(options))
        command = self.inside(
            host, shutil.which("sshd", path="/usr/sbin"), "-D", "-f", self.folder / f"sshd_{host}"
        )
        self._servers[host] = subprocess.Popen(command)
        wait_for(lambda: b":22 " in shell(*self.inside(host, "ss", "-Hltn")).stdout)

    def kill_all(self, name):
        """As a power cut would. Only this lab starts anything in its namespaces."""
        while pids := self.processes(name):
            for pid in pids:
                with suppress(ProcessLookupError):
                    os.kill(pid, signal.SIGKILL)
        if name in self._servers:
            self._servers.pop(name).wait()

    def cut(self, host):
        rules = "".join(
            f"chain {hook} {{ type filter hook {hook} priority 0; policy drop; }}\n"
            for hook in ("input", "output")
        )
        shell(
            *self.inside(host, "nft", "-f", "-"), input=f"table inet cut {{\n{rules}}}\n".encode()
        )

    def mend(self, host):
        shell(*self.inside(host, "nft", "delete", "table", "inet", "cut"))

    def _wire(self):
        def ip(name, words):
            shell("ip", "-n", self.namespace(name), *words.split())

        ip("desk", "link add bridge0 type bridge")
        for host in HOSTS:
            ip("desk", f"link add {host} type veth peer name eth0 netns {self.namespace(host)}")
            ip("desk", f"link set {host} master bridge0 up")
        for name, address in ADDRESSES.items():
            device = "bridge0" if name == "desk" else "eth0"
            ip(name, f"address add {address}/24 dev {device}")
            ip(name, f"link set {device} up")
            ip(name, "link set lo up")

    def _configure_ssh(self):
        for key in ("host_key", "user_key"):
            shell("ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", self.folder / key)
        (self.folder / "known_hosts").write_text("* " + (self.folder / "host_key.pub").read_text())
        (self.folder / "ssh_config").write_text(
            "".join(f"Host {host}\n  HostName {ADDRESSES[host]}\n" for host in HOSTS)
            + f"Host *\n  IdentityFile {self.folder}/user_key\n  IdentitiesOnly yes\n"
            + f"  UserKnownHostsFile {self.folder}/known_hosts\n"
        )


def kill_a_relay(lab):
    os.kill(lab.pid_of("east", "relay-1-2"), signal.SIGKILL)
    return "relay-1-2 has restarted"


def kill_an_antenna_host(lab):
    before = len(lab.events())
    lab.kill_all("east")
    wait_for(lambda: any("destination-2 is silent" in event for event in lab.events()[before:]))
    delivered = frames_ok(lab)
    wait_for(lambda: frames_ok(lab) > delivered + 10)  # The rest go on without it.
    assert "east <&> is unreachable" in lab.deploy("status", status=1).stdout
    lab.boot("east")
    with subprocess.Popen(
        lab.deploy_command("up"), stdout=subprocess.DEVNULL, stderr=subprocess.PIPE
    ) as up:
        assert any(b"east <&>: started" in line for line in up.stderr)
        up.terminate()
    return "destination-2 has restarted"


def cut_a_link(lab):
    lab.cut("north")
    time.sleep(5)
    lab.mend("north")
    return "emulator is back"


def restart_the_detector(lab):
    os.kill(lab.pid_of("south", "detector"), signal.SIGKILL)
    return "detector has restarted"


FAULTS = [kill_a_relay, kill_an_antenna_host, cut_a_link, restart_the_detector]


def frames_ok(lab):
    return lab.metrics()[-1]["sources"][0]["frames_ok"]


def recover_from(fault, lab):
    """Wait until the fault is reported, every part is up, and frames are delivered."""
    before = len(lab.events())
    report = fault(lab)
    wait_for(lambda: report in lab.events()[before:])
    delivered = frames_ok(lab)

    def recovered():
        lines = lab.metrics()
        nodes = next(line["nodes"] for line in reversed(lines) if "nodes" in line)
        return all(node["state"] == "up" for node in nodes) and frames_ok(lab) > delivered

    wait_for(recovered)
