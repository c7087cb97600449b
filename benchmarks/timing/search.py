"""The search for bursts beside the release's, on the same IQ: its speed, and what it finds."""

import json
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

import sdrwsn
from sdrwsn.config.flowgraph import Derived
from timing.figures import Figure, require, rounded
from timing.race import best_rates
from timing.release import HERE, release_tree, run_python
from timing.scenes import BURST_KEYS, frames, through_air

_WORKER = str(Path(__file__).with_name("search_worker.py"))
_NARROW, _WIDE = ("direct", BURST_KEYS), ("sync-burst", {})
_CODED = ("direct", BURST_KEYS | {"frame.code": "convolutional"})
_NUM_TURNS, _ROUNDS_PER_TURN = 3, 7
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
        job = _prepare(scene, _ROUNDS_PER_TURN, scratch)
        contenders = {str(tree): partial(_rate, scene, job, tree) for tree in trees}
        ours, theirs = best_rates(contenders, _NUM_TURNS).values()
        basis = f"{rounded(ours)} and {rounded(theirs)} MS per CPU-second"
        yield Figure(f"{scene.name} / release", basis, ours / theirs, "times", "above", 1)
    for scene in _WEAK:
        job = _prepare(scene, 1, scratch)
        now, before = (_work(scene, job, tree)[1] / scene.num_frames for tree in trees)
        basis = f"{scene.num_frames} frames; the release gives {before:.1%}"
        yield Figure(scene.name, basis, 100 * now, "%", "at least", 100 * (before - _SHARE_SLACK))


def _rate(scene: Scene, job: dict, tree: Path) -> float:
    seconds, num_found = _work(scene, job, tree)
    require(num_found == scene.num_frames, f"{scene.name}: bursts were missed")
    return job["period"] * scene.num_frames / seconds / 1e6


def _prepare(scene: Scene, num_rounds: int, scratch: Path) -> dict:
    """Saves the scene's IQ, and describes it for the worker."""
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
    return {
        "flowgraph": scene.flowgraph,
        "relay": scene.is_relay,
        "max_cfo": max_cfo,
        "rounds": num_rounds,
        "iq": str(scratch / "search.npy"),
        "idle": idle_samples,
        "period": idle_samples + layout.cycle_samples,
        "jitter": jitter_samples,
    }


def _work(scene: Scene, job: dict, tree: Path) -> tuple[float, int]:
    """The CPU-seconds that the sdrwsn in `tree` takes, and how many bursts it gives."""
    answer = json.loads(run_python(tree, [_WORKER, json.dumps(job)], one_core=True)[0])
    period = job["period"]
    late = (np.array(answer["times"]) - job["idle"] + period / 2) % period - period / 2
    real = (late > -_NEAR_SAMPLES) & (late < job["jitter"] + _NEAR_SAMPLES)
    require(real.all(), f"{scene.name}: a burst was found where none was sent")
    return answer["seconds"], len(late)
