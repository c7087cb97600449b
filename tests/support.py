"""Helpers shared by the tests."""

import math
import os
import shutil
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import sdrwsn
from sdrwsn.stream.block import Chain, Source
from sdrwsn.stream.chunk import Chunk

ROOT = Path(__file__).parent.parent


def public_data(name):
    """A public recording kept beside the checkout; the test skips without it."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the public recording {name} is not beside this checkout")
    return path


def need_system_package(present, package):
    """Skip for users who lack a Debian package; fail in CI, which installs it."""
    if not present:
        message = f"needs {package}: sudo apt-get install {package}"
        if os.environ.get("CI") == "true":
            pytest.fail(message)
        pytest.skip(message)


def command(*arguments):
    return [sys.executable, "-m", "sdrwsn", *map(str, arguments)]


def sdrwsn_cli(*arguments, **options):
    """Run the command in a process of its own."""
    return subprocess.run(
        command(*arguments), capture_output=True, text=True, timeout=240, check=False, **options
    )


def free_port(kind):
    with socket.socket(type=kind) as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def complex_normal(rng, *shape):
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


def random_qpsk(rng, *shape):
    return (rng.choice([-1, 1], shape) + 1j * rng.choice([-1, 1], shape)) / np.sqrt(2)


class ChunkSource(Source):
    def __init__(self, chunks):
        self.chunks = chunks

    def __iter__(self):
        return iter(self.chunks)


def cut(chunks, sizes):
    """The same stream in pieces whose lengths come from the callable `sizes`."""
    for chunk in chunks:
        at = 0
        while at < len(chunk):
            size = sizes()
            yield Chunk(chunk.data[at : at + size], chunk.time + at, chunk.gap and at == 0)
            at += size


def through(block, chunks):
    """The chunks that `block` gives for a whole stream."""
    return list(Chain(block).stream(chunks))


def transmitted(layout, payloads, source=0):
    """One source's IQ, of shape (n, 1)."""
    chain = Chain(
        sdrwsn.Framer(layout),
        sdrwsn.Modulator(layout, source),
        sdrwsn.PulseShaper(layout),
        sdrwsn.BurstStream(layout),
    )
    packets = sdrwsn.PacketSource(layout, payloads, source)
    return np.concatenate([chunk.data for chunk in chain.stream(packets)])


def delivered(packets):
    """The (source, sequence) of each intact packet record."""
    return [(int(p["source"]), int(p["sequence"])) for p in packets if p["intact"]]


def run(name, settings=None, **options):
    return sdrwsn.run(sdrwsn.load_flowgraph(name, settings), **options)


def qpsk_ber(snr_db):
    """The closed form for Gray-mapped QPSK at this Es/N0."""
    return math.erfc(math.sqrt(10 ** (snr_db / 10) / 2)) / 2


def chromium(scratch):
    """The command for a headless one that can reach loopback alone."""
    need_system_package(shutil.which("chromium"), "chromium")
    options = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    options += ["--disable-background-networking", "--disable-component-update"]
    options += ["--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--no-proxy-server"]
    options += ["--no-sandbox"] * (os.geteuid() == 0)
    return ["chromium", *options, f"--user-data-dir={scratch}/browser"]


def page_text(url, scratch, prefix=()):
    """The page's markup once its script has run."""
    waiting = ["--timeout=1500", "--virtual-time-budget=1000"]
    browser = [*prefix, *chromium(scratch), *waiting, "--dump-dom", url]
    return subprocess.run(browser, capture_output=True, text=True, timeout=120, check=True).stdout
