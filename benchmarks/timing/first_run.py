"""The command with empty caches, beside the same when they are full. Needs Linux."""

import fcntl
import json
import math
import os
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

from sdrwsn._background import WAIT_VARIABLE
from timing.figures import Figure, require, rounded
from timing.release import HERE, release_tree, run_python

_COMMAND = ["-m", "sdrwsn", "run", "three-hop", "--frames", "100", "--json"]
_NUM_ROUNDS, _WARM_RUNS = 3, 3


def measure(scratch: Path) -> Iterator[Figure]:
    release = release_tree()
    for tree in (release, HERE):  # For their bytecode, and the release's kernels.
        run_python(tree, _COMMAND)
    cold, until_warm, warm, released = [], [], [], []
    for done in range(_NUM_ROUNDS):
        cache = scratch / f"kernels-{done}"
        with mock.patch.dict(os.environ, {"NUMBA_CACHE_DIR": str(cache), WAIT_VARIABLE: ""}):
            started = time.perf_counter()
            first, seconds = run_python(HERE, _COMMAND)
            cold.append(seconds)
            _wait_for_compiler(cache)
            until_warm.append(time.perf_counter() - started)
            kernels = set(cache.rglob("*.nbc*"))
            for _ in range(_WARM_RUNS):
                later, seconds = run_python(HERE, _COMMAND)
                warm.append(seconds)
            require(set(cache.rglob("*.nbc*")) == kernels, "the first run left kernels to compile")
        _check(json.loads(first), json.loads(later))
        released += [run_python(release, _COMMAND)[1] for _ in range(_WARM_RUNS)]
    for name, ours, other, target in [
        ("First run / warm run", cold, warm, 5),
        ("Warm run / the release's", warm, released, 1),
    ]:
        basis = f"{rounded(min(ours))} and {rounded(min(other))} s by the clock"
        yield Figure(name, basis, min(ours) / min(other), "times", "at most", target)
    yield Figure(
        "From a first run's start until all is compiled", "by the clock", min(until_warm), "s"
    )


def _wait_for_compiler(cache: Path) -> None:
    for path in cache.rglob("compiler.lock"):
        with path.open() as lock:
            fcntl.flock(lock, fcntl.LOCK_EX)


def _check(first: dict[str, Any], later: dict[str, Any]) -> None:
    require(later["frames_ok"] > 0.9 * later["frames_sent"], "the warm run lost many frames")
    differing = [
        key for key in later if key != "wall_seconds" and not _agree(first[key], later[key])
    ]
    require(not differing, f"the first run's {' and '.join(differing)} differ from a warm run's")


def _agree(a: Any, b: Any) -> bool:
    """Counts and checksums exactly, and measured levels and offsets to rounding."""
    if isinstance(a, dict):
        return a.keys() == b.keys() and all(_agree(a[key], b[key]) for key in a)
    if isinstance(a, list):
        return len(a) == len(b) and all(map(_agree, a, b))
    if isinstance(a, float):
        return math.isclose(a, b, rel_tol=1e-4, abs_tol=1e-4 if abs(a) > 0.01 else 1e-6)
    return bool(a == b)
