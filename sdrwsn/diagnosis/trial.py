"""Trying a remedy: the real receiver, on an excerpt."""

import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

from sdrwsn._errors import InputError
from sdrwsn._jit import in_a_hurry
from sdrwsn._types import Array
from sdrwsn.blocks.shift import tuner
from sdrwsn.config.flowgraph import Derived, Flowgraph
from sdrwsn.config.loading import build
from sdrwsn.diagnosis.spectrum import busiest
from sdrwsn.diagnosis.witness import MARGINAL_SHARE, TRIAL_CYCLES
from sdrwsn.scoring.reception import Reception
from sdrwsn.scoring.result import Result
from sdrwsn.stream.block import Chain
from sdrwsn.stream.chunk import Chunk

_LEAST_CYCLES_SAMPLES = 1 << 16  # So that a marginal link has some thirty frames to show itself.
_MOST_VALUES = 1 << 22
_TRIALS_SECONDS = 2.5

T = TypeVar("T")


class Tuning(NamedTuple):
    """What the samples are taken to be."""

    rate_hz: float
    offset_hz: float


def changed(flowgraph: Flowgraph, overrides: Mapping[str, Any]) -> Flowgraph | None:
    """None if the keys do not go together."""
    try:
        return build(flowgraph.to_dict(), overrides, flowgraph.name, quiet=True)
    except InputError:
        return None


def builtin_keys(flowgraph: Flowgraph) -> dict[str, Any]:
    """The overrides that take a user's classes out of the destination."""
    parts, keys = Derived(flowgraph).parts, dict[str, Any]()
    if not parts.estimator.is_builtin:
        keys["receiver.estimator"] = "beacon"
    if not parts.detector.is_builtin:
        keys["receiver.detector"] = "mmse"
    for name, node in flowgraph.nodes.items():
        if node.rx_blocks and name.startswith("destination"):
            keys[f"nodes.{name}.rx_blocks"] = []
    return keys


def trial_samples(flowgraph: Flowgraph) -> int:
    layout = flowgraph.layout
    return layout.pipeline_samples + max(TRIAL_CYCLES * layout.cycle_samples, _LEAST_CYCLES_SAMPLES)


def attempt(samples: Array, tuning: Tuning, flowgraph: Flowgraph, squelched: bool) -> Result | None:
    """None if it cannot be tried. A user's classes must not see samples twice, so none runs."""
    keys: dict[str, Any] = builtin_keys(flowgraph) | {"payload": {}}
    if flowgraph.receiver.estimator == "perfect":
        keys["receiver.estimator"] = "beacon"
    plain, channels = changed(flowgraph, keys), samples.shape[1]
    if plain is None or channels != plain.network.destinations:
        return None
    rate_hz = plain.radio.sample_rate_hz
    count = min(round(trial_samples(plain) * tuning.rate_hz / rate_hz), _MOST_VALUES // channels)
    try:
        reception = Reception(Derived(plain), None, None, squelched=squelched)
        chain = Chain(*tuner(tuning.offset_hz, tuning.rate_hz, rate_hz, channels), reception)
    except InputError:
        return None
    for _ in chain.stream([Chunk(busiest(samples, count), 0)]):
        pass
    return reception.result(0, 0.0)


def attempt_quickly(
    samples: Array, tuning: Tuning, flowgraph: Flowgraph, squelched: bool
) -> Result | None:
    """For a long shot, which is not worth compiling for. The stand-in is quick with `ls`."""
    frozen = changed(flowgraph, {"receiver.estimator": "ls"})
    with in_a_hurry():
        return attempt(samples, tuning, frozen, squelched) if frozen else None


def while_time_lasts(candidates: Iterable[T]) -> Iterator[T]:
    """A few CPU-seconds' worth. A trial that had to compile its kernels counts as one second."""
    spent_s = 0.0
    for candidate in candidates:
        started = time.thread_time()
        yield candidate
        spent_s += min(time.thread_time() - started, 1.0)
        if spent_s > _TRIALS_SECONDS:
            return


def share_of(result: Result | None) -> float:
    """Of the frames detected, those delivered."""
    return result.frames_ok / result.frames_detected if result and result.frames_ok else 0.0


def works(result: Result, share_before: float) -> bool:
    """Whether it delivers clearly more than before, and than a weak link does by luck."""
    return share_of(result) >= max(
        MARGINAL_SHARE / 2, min(share_before + 0.25, 3 * share_before, 0.9)
    )
