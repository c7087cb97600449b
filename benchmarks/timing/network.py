"""The whole emulated network: against real time, and against its number of links."""

import time
from collections.abc import Iterator
from functools import partial
from itertools import pairwise
from pathlib import Path

import sdrwsn
from timing.figures import Figure, require, rounded
from timing.race import best_rates, timed

_MAX_BER = 0.01
_WARM_FRACTION = 0.1


def _check(result: sdrwsn.Result) -> None:
    sound = result.ber is not None and result.ber < _MAX_BER
    require(sound, f"{result.flowgraph} ran with a bit error rate of {result.ber}")


def _streaming_rate(flowgraph: sdrwsn.Flowgraph, processes: bool) -> float:
    """MS per second on the clock, from when the nodes have started until the last sample."""
    marks: list[tuple[float, float]] = []
    result = sdrwsn.run(
        flowgraph,
        frames=400,
        processes=processes,
        progress=lambda progress: marks.append((progress.fraction, time.perf_counter())),
    )
    _check(result)
    marks = [mark for mark in marks if mark[0] >= _WARM_FRACTION]
    require(len(marks) > 1, "the run reported too little progress to be timed")
    (first, started), (last, ended) = marks[0], marks[-1]
    num_samples = result.air_seconds * flowgraph.radio.sample_rate_hz
    return (last - first) * num_samples / (ended - started) / 1e6


def measure_real_time(_: Path) -> Iterator[Figure]:
    flowgraph = sdrwsn.load_flowgraph("three-hop")
    _check(sdrwsn.run(flowgraph, frames=10))  # Compiles, where the cache is cold.
    modes = {"threads": False, "processes": True}
    contenders = {name: partial(_streaming_rate, flowgraph, mode) for name, mode in modes.items()}
    rates = best_rates(contenders, num_rounds=2)
    basis = ", ".join(f"{name} {rounded(rate)}" for name, rate in rates.items())
    yield Figure("`three-hop` network, by the clock", basis, max(rates.values()), "MS/s", target=1)


def _num_links(flowgraph: sdrwsn.Flowgraph) -> int:
    """Each group hears the one before it, and the destination's antennas hear everyone."""
    groups, antennas = flowgraph.layout.transmitters, flowgraph.layout.num_antennas
    return sum(a * b for a, b in pairwise(groups)) + antennas * sum(groups)


def _frames_per_cpu_second(flowgraph: sdrwsn.Flowgraph) -> float:
    num_frames = 60
    result, seconds = timed(lambda: sdrwsn.run(flowgraph, frames=num_frames))
    _check(result)
    return num_frames / seconds


def measure_scaling(_: Path) -> Iterator[Figure]:
    small, large = (sdrwsn.load_flowgraph("three-hop", {"network.relays": [n, n]}) for n in (4, 20))
    contenders = {
        "small": partial(_frames_per_cpu_second, small),
        "large": partial(_frames_per_cpu_second, large),
    }
    rates = best_rates(contenders, num_rounds=2)
    basis = f"{rounded(1e3 / rates['large'])} and {rounded(1e3 / rates['small'])} CPU-ms per frame"
    basis += f", {_num_links(large)} and {_num_links(small)} links"
    growth, allowed = rates["small"] / rates["large"], _num_links(large) / _num_links(small)
    yield Figure("Cost of relays [20, 20] / [4, 4]", basis, growth, "times", "at most", allowed)
