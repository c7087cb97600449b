"""The compiler's own process, on a tiny kernel; and the stand-ins that run meanwhile."""

import os
import shutil
import subprocess
import sys
import time
from contextlib import nullcontext

import numpy as np
import psutil
import pytest
from support import ROOT
from typer.testing import CliRunner

import sdrwsn
from sdrwsn import _background, _jit
from sdrwsn.cli.app import app
from sdrwsn.detection.kernels.frames import detect_frames
from sdrwsn.estimation.kernels import run
from sdrwsn.sync.kernels import follow_slots

KERNEL = """
import os, sys, time
from sdrwsn._jit import light_kernel
while sys.argv[-1] == "compiler" and os.path.exists("hold"):
    time.sleep(0.02)
@light_kernel
def total(x):
    return x + 1
"""
PROGRAM = """
import sys
from sdrwsn._background import compiling_in_background
from tiny.light import total
with compiling_in_background():
    print(total(1), "compiled" if total.overloads else "interpreted", flush=True)
    while sys.argv[1:] and not total.overloads:
        total(1)
"""


class Host:
    """Its compiler cannot start work while the file `hold` exists."""

    def __init__(self, folder):
        self.folder, self.cache = folder, folder / "cache"
        (folder / "tiny").mkdir()
        (folder / "tiny" / "__init__.py").touch()
        (folder / "tiny" / "light.py").write_text(KERNEL)
        (folder / "hold").touch()
        self.environment = os.environ | {
            "NUMBA_CACHE_DIR": str(self.cache),
            "PYTHONPATH": f"{ROOT}{os.pathsep}{folder}",
            _background.WAIT_VARIABLE: "",
        }

    def start(self, *words):
        return subprocess.Popen(
            [sys.executable, "-c", PROGRAM, *words],
            cwd=self.folder,
            env=self.environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )

    def run(self):
        """It returns only once nothing holds the run's output open."""
        return self.start().communicate(timeout=120)[0]

    def compilers(self):
        return [
            process
            for process in psutil.process_iter(["cmdline", "cwd"])
            if process.info["cwd"] == str(self.folder)
            and process.info["cmdline"][-1:] == ["compiler"]
        ]

    def wait_until_idle(self):
        deadline = time.monotonic() + 120
        while self.compilers():
            assert time.monotonic() < deadline
            time.sleep(0.05)


@pytest.fixture
def host(tmp_path):
    host = Host(tmp_path)
    yield host
    for process in host.compilers():
        process.kill()


@pytest.mark.slow
def test_short_runs_leave_one_polite_compiler_and_later_ones_are_warm(host):
    assert [host.run(), host.run()] == ["2 interpreted\n"] * 2
    (compiler,) = host.compilers()
    assert compiler.nice() == min(os.nice(0) + 10, 19)
    (host.folder / "hold").unlink()
    host.wait_until_idle()
    assert host.run() == "2 compiled\n"
    assert not host.compilers()


@pytest.mark.slow
def test_a_long_run_whose_compiler_is_killed_compiles_for_itself(host):
    with host.start("until compiled") as process:
        assert process.stdout.readline() == "2 interpreted\n"
        host.compilers()[0].kill()
        assert process.wait(120) == 0


@pytest.mark.slow
def test_the_compiler_ends_when_its_cache_is_removed(host):
    host.run()
    shutil.rmtree(host.cache)
    host.wait_until_idle()
    assert not host.cache.exists()


@pytest.mark.parametrize("why", ["asked to wait", "no cache can be written"])
def test_no_compiler_is_started_when(why, monkeypatch):
    monkeypatch.setenv(_background.WAIT_VARIABLE, "1" if why == "asked to wait" else "")
    monkeypatch.setattr(_background, "start_python", None)
    kernel = _jit.light_kernel(lambda x: x + 1)
    monkeypatch.setattr(kernel.cache, "holds", lambda _: False)
    monkeypatch.setattr(kernel.cache, "can_save", lambda: why == "asked to wait")
    with _background.compiling_in_background():
        assert not _jit.is_deferred(kernel, 1)


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"receiver.estimator": "sm-nlms", "receiver.passes": 2, "channel.snr_db": 6},
        {"receiver.estimator": "rls", "receiver.detector": "ml"},
        {"receiver.estimator": "ls", "receiver.detector": "zf"},
    ],
)
def test_a_run_that_starts_on_the_stand_ins_gives_the_warm_result(settings, monkeypatch):
    flowgraph = sdrwsn.load_flowgraph("three-hop", {"frame.symbols": 200} | settings)
    warm = sdrwsn.run(flowgraph, frames=8, per_frame=True)
    deferred = []

    def is_deferred(kernel, *_):
        deferred.append(kernel)
        return deferred.count(kernel) <= 6  # Past the frames that steady the next one's offsets.

    monkeypatch.setattr("sdrwsn.detection.fast.is_deferred", is_deferred)
    for module, kernel in [("estimation", run), ("sync", follow_slots)]:
        monkeypatch.setattr(f"sdrwsn.{module}.kernels.{kernel.__name__}", kernel._interpreted)
    cold = sdrwsn.run(flowgraph, frames=8, per_frame=True)
    assert deferred.count(detect_frames) > 6
    for name in ("payload_sha256", "frames_ok", "bit_errors", "update_rate"):
        assert getattr(cold, name) == getattr(warm, name)
    for name in ("sinr_db", "channel"):
        np.testing.assert_allclose(cold.per_frame[name], warm.per_frame[name], atol=1e-3)
    for ours, theirs in zip(cold.links, warm.links, strict=True):
        assert ours.gain_db == pytest.approx(theirs.gain_db, abs=1e-3)


@pytest.mark.parametrize(
    ("options", "starts_early"),
    [
        ([], True),
        (["--realtime"], False),
        (["--record", "iq"], False),
        (["--per-frame", "f.npy"], False),
    ],
)
def test_only_a_run_that_can_be_slow_and_stores_no_samples_starts_early(
    options, starts_early, monkeypatch, tmp_path
):
    entered = []
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(
        _background, "compiling_in_background", lambda: entered.append(1) or nullcontext()
    )
    assert CliRunner().invoke(app, ["run", "direct", "--frames", "2", *options]).exit_code == 0
    assert bool(entered) == starts_early
