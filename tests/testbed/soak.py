"""Seeded faults against a deployment on the namespaces, and then a check of its books. Needs root.

Prints a table of recovery times, and exits with 1 unless the books balance. See docs/testbed.md.
"""

import argparse
import json
import os
import random
import signal
import statistics
import subprocess
import sys
import tempfile
import time
from collections import defaultdict
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from subprocess import DEVNULL

from testbed.books import Books, Sample
from testbed.lab import HOSTS, Lab, shell

from sdrwsn.testbed.inventory import load_inventory

DISK_BYTES = 2**24
KEEP_MB = 1  # The least, so that the metrics rotate several times in 20 minutes.
HANG_SECONDS = 90  # Several times the slowest repair, which waits 20 s to call a part stuck.
LONGEST_FAULT_SECONDS = 15  # Beyond the 10 s after which a connection is made afresh.
SAMPLE_SECONDS = 2


class HangError(Exception):
    pass


class Soak:
    def __init__(self, lab):
        self.lab, self.inventory = lab, load_inventory(lab.inventory)
        self.hosts = {
            part: name.split()[0] for name, own in self.inventory.parts.items() for part in own
        }
        self.books = Books(self.inventory.derived, KEEP_MB * 10**6)
        self.recoveries = defaultdict(list)
        self._sample_due = 0.0

    def disk(self, host):
        return self.lab.root(host) / "deployments"

    def send(self, part, number):
        pid = self.lab.pid_of(self.hosts[part], part)
        os.kill(pid, number)
        return pid

    @contextmanager
    def full_disk(self, host):
        """Fills the small file system that this program has mounted."""
        ballast = self.disk(host) / "ballast"
        with ballast.open("wb", buffering=0) as file:

            def top_up():  # A rotation frees some.
                with suppress(OSError):
                    file.write(bytes(DISK_BYTES))

            top_up()
            yield top_up
        ballast.unlink()

    def wait(self, seconds, meanwhile=lambda: None):
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            meanwhile()
            self._tick()

    def recover(self, repaired, restarted=None):
        """Seconds until any restart is reported, all parts are moving, and a frame is delivered."""

        def has_news(now):
            events = [event["text"] for event in now["events"] if event["time"] > repaired]
            return now["time"] > repaired and (
                not restarted or f"{restarted} has restarted" in events
            )

        def has_recovered(now):
            moving = all(
                node["state"] == "up" and node.get("samples") != before.get("samples")
                for node, before in zip(now["nodes"], first["nodes"], strict=True)
            )
            return moving and now["sources"][0]["frames_ok"] > first["sources"][0]["frames_ok"]

        first = self._snapshot_when(has_news)
        return self._snapshot_when(has_recovered)["time"] - repaired

    def read_metrics(self):
        for path in self.disk("south").glob("*/runs/*/metrics.jsonl*"):
            with suppress(FileNotFoundError):
                self.books.add_metrics(path.read_bytes())

    def _snapshot_when(self, condition):
        deadline, now = time.monotonic() + HANG_SECONDS, {}
        while time.monotonic() < deadline:
            for path in self.disk("south").glob("*/runs/*/status.json"):
                with suppress(OSError, ValueError):  # It is being replaced.
                    now = json.loads(path.read_bytes())
            if now and condition(now):
                return now
            self._tick()
        states = ", ".join(f"{node['name']} {node['state']}" for node in now.get("nodes", ()))
        raise HangError(f"no recovery in {HANG_SECONDS} s: {states}")

    def _tick(self):
        time.sleep(0.1)
        if time.monotonic() > self._sample_due:
            self._sample_due = time.monotonic() + SAMPLE_SECONDS
            self.read_metrics()
            memory = {key: size for host in HOSTS for key, size in self._memory(host)}
            disk = {host: self._disk_bytes(host) for host in HOSTS}
            self.books.samples.append(Sample(time.time(), memory, disk))

    def _memory(self, host):
        for pid, words in self.lab.processes(host).items():
            part = next((word for word in words if word in self.hosts), None)
            with suppress(OSError):
                pages = int(Path(f"/proc/{pid}/statm").read_text().split()[1])
                supervises = any("supervisor" in word for word in words[:5])
                if part:
                    name = f"{part}'s supervisor" if supervises else part
                    yield (name, pid), pages * os.sysconf("SC_PAGE_SIZE")

    def _disk_bytes(self, host):
        total = 0
        for path in self.disk(host).glob("*/**/*"):
            with suppress(OSError):
                total += path.stat().st_size if path.is_file() else 0
        return total


# Each fault is given a part and a duration, and returns the seconds that recovery took.
# Its docstring is its row of the table.


def kill(soak, part, seconds):
    """A part is killed | Its automatic restart; timed from the kill"""
    killed = time.time()
    soak.send(part, signal.SIGKILL)
    return soak.recover(killed, part)


def freeze(soak, part, seconds):
    """A part hangs for good | Its restart as stuck; timed from the hang"""
    soak.send(part, signal.SIGSTOP)
    return soak.recover(time.time(), part)


def kill_on_a_full_disk(soak, part, seconds):
    """A part is killed on a full disk | Its automatic restart, with the disk still full"""
    with soak.full_disk(soak.hosts[part]) as top_up:
        soak.wait(2, top_up)
        return kill(soak, part, seconds)


def power_cut(soak, part, seconds):
    """A host dies | `deploy up`; timed from its start"""
    soak.lab.kill_all(soak.hosts[part])
    soak.wait(seconds / 3)
    soak.lab.boot(soak.hosts[part])
    booted = time.time()
    with subprocess.Popen(soak.lab.deploy_command("up"), stdout=DEVNULL, stderr=DEVNULL):
        with_detector = soak.hosts[part] == soak.hosts["detector"]
        return soak.recover(booted, "detector" if with_detector else part)


def pause(soak, part, seconds):
    """A part is paused for 1 to 15 s | It is resumed"""
    pid = soak.send(part, signal.SIGSTOP)
    soak.wait(seconds)
    os.kill(pid, signal.SIGCONT)
    return soak.recover(time.time())


def cut(soak, part, seconds):
    """A host is cut off for 1 to 15 s | The link returns"""
    soak.lab.cut(soak.hosts[part])
    soak.wait(seconds)
    soak.lab.mend(soak.hosts[part])
    return soak.recover(time.time())


def fill_the_disk(soak, part, seconds):
    """A disk is full for 1 to 15 s | Space returns"""
    with soak.full_disk(soak.hosts[part]) as top_up:
        soak.wait(seconds, top_up)
    return soak.recover(time.time())


RESTARTING, SPARING = [kill, freeze, kill_on_a_full_disk, power_cut], [pause, cut, fill_the_disk]


def draw_faults(seed, count, parts):
    """Nothing restarts in the second half, since a restart would hide a leak of memory."""
    rng = random.Random(seed)

    def deal(choices, count):  # In rounds, so that each comes up about equally often.
        return [item for _ in range(count) for item in rng.sample(choices, len(choices))][:count]

    kinds = deal([kill, *RESTARTING, pause], count // 2) + deal(SPARING, count - count // 2)
    victims = deal(parts, count)
    seconds = [rng.uniform(1, LONGEST_FAULT_SECONDS) for _ in kinds]
    return list(zip(kinds, victims, seconds, strict=True))


def inject(soak, faults, total_seconds):
    soak.recover(time.time())
    started = time.monotonic()
    for number, (fault, part, seconds) in enumerate(faults, 1):
        print(f"{number}: {fault.__name__}, {part}", end="", file=sys.stderr, flush=True)
        soak.recoveries[fault].append(recovery_s := fault(soak, part, seconds))
        print(
            f"{f', {seconds:.1f} s' * (fault in SPARING)}: back in {recovery_s:.1f} s",
            file=sys.stderr,
        )
        soak.wait(max(1, started + total_seconds * number / len(faults) - time.monotonic()))
        if number == len(faults) // 2:
            soak.books.steady_from = time.time()


def table(recoveries):
    yield "| Fault | The repair is | Faults | Median recovery | Longest |"
    yield "|---|---|---|---|---|"
    for fault in filter(recoveries.get, RESTARTING + SPARING):
        times = recoveries[fault]
        figures = f"{len(times)} | {statistics.median(times):.1f} s | {max(times):.1f} s"
        yield f"| {fault.__doc__} | {figures} |"


def run(lab, options, logs):
    """Gives what is wrong."""
    lab.write_inventory(record_seconds=0, keep_mb=KEEP_MB, seed=options.seed)
    soak, problems = Soak(lab), []
    subprocess.run(lab.deploy_command("up"), stdout=sys.stderr, check=False)  # It shows progress.
    try:
        inject(soak, draw_faults(options.seed, options.faults, [*soak.hosts]), 60 * options.minutes)
    except HangError as error:
        problems.append(str(error))
    if (status := lab.deploy("status", status=None)).returncode:
        problems.append(f"deploy status ends badly:\n{status.stdout}")
    lab.deploy("down")
    lab.deploy("fetch", "--out", logs)
    soak.read_metrics()
    print("", *table(soak.recoveries), "", *soak.books.summary(), sep="\n")
    crashed = [path.name for path in logs.glob("*/logs/*") if b"Traceback" in path.read_bytes()]
    return [*problems, *soak.books.problems(), *(f"{name} has a traceback" for name in crashed)]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--minutes", type=float, default=20, help="at least; 20 by default")
    parser.add_argument("--faults", type=int, default=54, help="54 by default")
    parser.add_argument("--seed", type=int, default=0, help="of the faults and the channel")
    options = parser.parse_args()
    if not 0 < options.minutes < 1e6 or options.faults < 2 or options.seed < 0:
        parser.error("give --minutes above 0, --faults from 2, and --seed from 0")
    if os.geteuid():
        parser.error("namespaces need root")
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # The lab must be taken down.
    logs = Path(tempfile.mkdtemp(prefix="sdrwsn-soak-"))
    with ExitStack() as stack:
        lab = Lab(Path(stack.enter_context(tempfile.TemporaryDirectory())))
        for host in HOSTS:
            (disk := lab.root(host) / "deployments").mkdir(parents=True)
            shell("mount", "-t", "tmpfs", "-o", f"size={DISK_BYTES}", "soak", disk)
            stack.callback(shell, "umount", "--lazy", disk)
        problems = run(stack.enter_context(lab), options, logs)
    print(f"Logs and metrics are in {logs}")
    print("\n".join(f"FAILED: {problem}" for problem in problems) or "The books balance.")
    return bool(problems)


if __name__ == "__main__":
    sys.exit(main())
