"""The release, unpacked from git, and running a program with either it or this checkout."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from timing.figures import require

COMMIT = "3133a41"
HERE = Path(__file__).resolve().parents[2]
_PATIENCE_SECONDS = 900


def release_tree() -> Path:
    """It is kept, since its kernels take a minute to compile."""
    tree = HERE / ".release_cache" / COMMIT
    if not tree.exists():
        archive = subprocess.run(["git", "archive", COMMIT], cwd=HERE, capture_output=True)
        require(archive.returncode == 0, f"this checkout lacks commit {COMMIT}; fetch its history")
        tree.parent.mkdir(exist_ok=True)
        draft = Path(tempfile.mkdtemp(dir=tree.parent))
        subprocess.run(["tar", "-x"], cwd=draft, input=archive.stdout, check=True)
        draft.rename(tree)
    return tree


def run_python(tree: Path, arguments: list[str], *, one_core: bool = False) -> tuple[str, float]:
    """What the program prints with the sdrwsn in `tree`, and its seconds by the clock."""
    environment = os.environ | {"PYTHONPATH": str(tree)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # An installed package has its bytecode.
    cores = sorted(os.sched_getaffinity(0))[: 1 if one_core else 2]
    command = ["taskset", "-c", ",".join(map(str, cores)), sys.executable, *arguments]
    started = time.perf_counter()
    done = subprocess.run(
        command,
        cwd=tree,
        env=environment,
        capture_output=True,
        text=True,
        timeout=_PATIENCE_SECONDS,
    )
    seconds = time.perf_counter() - started
    require(done.returncode == 0, f"a run in {tree.name} failed: {done.stderr.strip()[-200:]}")
    return done.stdout, seconds
