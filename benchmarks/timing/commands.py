"""The command as a user meets it: time to finish, and a relay process's memory. Needs Linux."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from timing.figures import Figure, require

_SDRWSN = [sys.executable, "-m", "sdrwsn"]
_PATIENCE_SECONDS = 120
_NETWORKS = {
    "shared": ["three-hop"],
    "beacon": ["three-hop"],
    # This mode allows one transmitter in each slot.
    "burst": ["direct", "--set", "network.relays=[1]", "--set", "channel.snr_db=20"],
}


def _best_seconds(arguments: list[str], num_rounds: int) -> tuple[float, str]:
    """The shortest time on the clock, and the output. The first round warms the caches."""
    seconds = []
    for _ in range(num_rounds):
        started = time.perf_counter()
        done = subprocess.run(
            [*_SDRWSN, *arguments], capture_output=True, text=True, timeout=_PATIENCE_SECONDS
        )
        seconds.append(time.perf_counter() - started)
        require(done.returncode == 0, f"sdrwsn {arguments[0]} ended with status {done.returncode}")
    return min(seconds), done.stdout


def _check_run(output: str) -> None:
    result = json.loads(output)
    delivered, sent = result["frames_ok"], result["frames_sent"]
    require(delivered > sent / 2, f"the run delivered {delivered} of {sent} frames")


def measure_start_up(_: Path) -> Iterator[Figure]:
    seconds, output = _best_seconds(["--help"], num_rounds=7)
    require("replay" in output, "sdrwsn --help does not list the commands")
    yield Figure("`sdrwsn --help`", "by the clock", seconds, "s", "at most", 0.3)
    seconds, output = _best_seconds(["run", "three-hop", "--frames", "100", "--json"], num_rounds=3)
    _check_run(output)
    yield Figure("`sdrwsn run three-hop --frames 100`", "by the clock", seconds, "s", "at most", 5)


def _relay_peaks_mb(parent: int) -> dict[str, float]:
    """Each running relay's peak resident memory so far. A child's last argument is its name."""
    peaks = {}
    with suppress(OSError):  # A process or thread has just ended.
        for listing in Path(f"/proc/{parent}/task").glob("*/children"):
            for child in listing.read_text().split():
                name = Path(f"/proc/{child}/cmdline").read_text().rstrip("\0").split("\0")[-1]
                _, found, rest = Path(f"/proc/{child}/status").read_text().partition("VmHWM:")
                if found and name.startswith("relay"):
                    peaks[name] = int(rest.split()[0]) * 1024 / 1e6
    return peaks


def measure_relay_memory(scratch: Path) -> Iterator[Figure]:
    for sync, network in _NETWORKS.items():
        command = [*_SDRWSN, "run", *network, "--set", f"network.sync={sync}"]
        command += ["--frames", "100", "--processes", "--json"]
        peaks: dict[str, float] = {}
        output, deadline = scratch / "result.json", time.monotonic() + _PATIENCE_SECONDS
        with output.open("w") as file, subprocess.Popen(command, stdout=file) as process:
            while process.poll() is None and time.monotonic() < deadline:
                peaks |= _relay_peaks_mb(process.pid)
                time.sleep(0.05)
            process.kill()
        require(process.returncode == 0, f"the {sync} run ended with status {process.returncode}")
        _check_run(output.read_text())
        require(peaks, "no relay process was found")
        name, basis = f"Relay process, `{sync}` sync", f"peak resident, largest of {len(peaks)}"
        yield Figure(name, basis, max(peaks.values()), "MB", "at most", 100)
