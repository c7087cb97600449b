"""Peak memory, and how long stopping takes. Needs Linux and 2 GB of scratch space."""

import json
import os
import random
import signal
import subprocess
import sys
import tempfile
import time
from pathlib import Path

SDRWSN = [sys.executable, "-m", "sdrwsn"]


def peak_megabytes(*arguments, stdin=None):
    """The command's result and its peak resident memory."""
    command = [*SDRWSN, *map(str, arguments), "--json"]
    with subprocess.Popen(command, stdin=stdin, stdout=subprocess.PIPE) as process:
        result = json.loads(process.stdout.read())
        return result, os.wait4(process.pid, 0)[2].ru_maxrss * 1024 / 1e6


def report_messages(folder):
    for count in (400, 4000):
        rng = random.Random(0)
        lines = (rng.randbytes(rng.randint(1, 450)).hex() + "\n" for _ in range(count))
        (folder / "lines").write_text("".join(lines))
        options = "--set", "channel.snr_db=25", "--messages-from", "-", "--messages-to", os.devnull
        with (folder / "lines").open() as file:
            result, peak = peak_megabytes("run", "three-hop", *options, stdin=file)
        print(f"{result['messages_delivered']} of {count} messages delivered: {peak:.0f} MB")


def seconds_to_stop(folder, *options):
    """From Ctrl-C until every process has closed the shared pipe."""
    command = [*SDRWSN, "run", "three-hop", "--frames", "1000000", "--record", folder, *options]
    with subprocess.Popen(
        command,
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        data = folder / "destination.sigmf-data"
        while process.poll() is None and not (data.exists() and data.stat().st_size > 1e7):
            time.sleep(0.05)
        started = time.monotonic()
        process.send_signal(signal.SIGINT)
        process.communicate()
        return time.monotonic() - started


def repaired_files(folder):
    """Over a link that loses frames, so that every block is decoded."""
    lossy = ["--set", "channel.fading=none", "--set", "channel.snr_db=12", "--repair", 0.3]
    for size in (300_000, 3_000_000):
        (file := folder / "photo.jpg").write_bytes(os.urandom(size))
        result, peak = peak_megabytes(
            "run", "direct", *lossy, "--send", file, "--receive", folder / "out", "--force"
        )
        whole = file.read_bytes() == (folder / "out" / "source-1.jpg").read_bytes()
        repaired = result["sources"][0]["file"]["frames_repaired"]
        print(f"file of {size / 1e6} MB: {peak:.0f} MB, {repaired} frames repaired, whole: {whole}")


def main():
    peak_megabytes("run", "three-hop", "--frames", 1)  # Compiling takes memory of its own.
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        for frames in (1000, 13_000):
            _, peak = peak_megabytes(
                "run", "three-hop", "--frames", frames, "--record", folder / "a", "--force"
            )
            print(f"run, {frames} frames: {peak:.0f} MB")
        size = (folder / "a" / "destination.sigmf-data").stat().st_size
        result, peak = peak_megabytes("replay", folder / "a", "--check")
        print(f"replay of {size / 1e9:.2f} GB: {peak:.0f} MB, failures {result['check_failures']}")
        repaired_files(folder)
        report_messages(folder)
        print(f"Ctrl-C, threads: {seconds_to_stop(folder / 'b'):.2f} s")
        print(f"Ctrl-C, processes: {seconds_to_stop(folder / 'c', '--processes'):.2f} s")


if __name__ == "__main__":
    main()
