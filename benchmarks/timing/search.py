"""The search for bursts beside the release's, on the same IQ: its speed, and what it finds."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

import sdrwsn
from sdrwsn._types import Array
from sdrwsn.config.flowgraph import Derived
from timing.figures import Figure, require, rounded
from timing.release import HERE, release_tree, run_python
from timing.scenes import BURST_KEYS, frames, through_air

_WORKER = str(Path(__file__).with_name("search_worker.py"))
_NARROW, _WIDE = ("direct", BURST_KEYS), ("sync-burst", {})
_CODED = ("direct", BURST_KEYS | {"frame.code": "convolutional"})
_CFO_SHARE = 0.6  # Of the offsets searched.
# Searches of different stretches may differ on a burst that is at the threshold.
_SHARE_SLACK = 0.02
_NEAR_SAMPLES = 4  # Further than this from any time at which a burst may start is a false alarm.


class Scene(NamedTuple):
    name: str
    flowgraph: tuple[str, dict]
    is_relay: bool
    es_n0_db: float
    num_frames: int
    idle_cycles: int = 0
    """Before each frame."""


_TIMED = [
    Scene("Receiver, following slots", ("direct", {}), False, 15, 400),
    Scene("Relay, `direct` in `burst` sync", _NARROW, True, 15, 300),
    Scene("Relay, `sync-burst`", _WIDE, True, 15, 60),
    Scene("Relay, empty channel", _NARROW, True, 15, 1, 600),
    Scene("Relay, empty channel of `sync-burst`", _WIDE, True, 15, 1, 80),
    Scene("Receiver, `sync-burst` with the relay silent", _WIDE, False, 15, 60),
]
_WEAK = [
    *(Scene(f"Delivered at {db} dB, coded", _CODED, False, db, 400) for db in (3, 4)),
    *(Scene(f"Found at {db} dB", _NARROW, True, db, 400) for db in (-7, -5)),
    *(Scene(f"Found at {db} dB, after idling", _NARROW, True, db, 100, 30) for db in (-7, -5)),
    Scene("Found at -3 dB, `sync-burst`", _WIDE, True, -3, 100),
]


def measure(scratch: Path) -> Iterator[Figure]:
    trees = HERE, release_tree()
    for scene in _TIMED:
        samples, (now, before) = _race(scene, 7, trees, scratch)
        require(now[1] == before[1] == scene.num_frames, f"{scene.name}: bursts were missed")
        ours, theirs = (len(samples) / seconds / 1e6 for seconds, _ in (now, before))
        basis = f"{rounded(ours)} and {rounded(theirs)} MS per CPU-second"
        yield Figure(f"{scene.name} / release", basis, ours / theirs, "times", "above", 1)
    for scene in _WEAK:
        now, before = (found / scene.num_frames for _, found in _race(scene, 1, trees, scratch)[1])
        basis = f"{scene.num_frames} frames; the release gives {before:.1%}"
        yield Figure(scene.name, basis, 100 * now, "%", "at least", 100 * (before - _SHARE_SLACK))


def _race(
    scene: Scene, num_rounds: int, trees: tuple[Path, Path], scratch: Path
) -> tuple[Array, list[tuple[float, int]]]:
    """The scene's IQ, and for each tree its CPU-seconds and how many bursts it gave."""
    flowgraph = sdrwsn.load_flowgraph(*scene.flowgraph)
    layout = flowgraph.layout
    spare_samples = layout.guard * layout.pulse.samples_per_symbol
    jitter_samples = 0.45 * spare_samples if flowgraph.network.sync == "burst" else 0.0
    cycles = frames(layout, scene.num_frames, jitter_samples).cycles
    idle_samples = scene.idle_cycles * layout.cycle_samples
    max_cfo = Derived(flowgraph).max_cfo
    cfo = _CFO_SHARE * max_cfo / layout.pulse.samples_per_symbol
    samples = through_air(np.pad(cycles, ((0, 0), (idle_samples, 0))), scene.es_n0_db, cfo)
    np.save(scratch / "search.npy", samples)
    job = {
        "flowgraph": scene.flowgraph,
        "relay": scene.is_relay,
        "max_cfo": max_cfo,
        "rounds": num_rounds,
        "iq": str(scratch / "search.npy"),
    }
    outcomes = []
    for tree in trees:
        answer = json.loads(run_python(tree, [_WORKER, json.dumps(job)], one_core=True)[0])
        period = idle_samples + layout.cycle_samples
        late = (np.array(answer["times"]) - idle_samples + period / 2) % period - period / 2
        real = (late > -_NEAR_SAMPLES) & (late < jitter_samples + _NEAR_SAMPLES)
        require(real.all(), f"{scene.name}: a burst was found where none was sent")
        outcomes.append((answer["seconds"], len(late)))
    return samples, outcomes
