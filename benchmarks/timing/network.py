"""The whole emulated network: against real time, against the release, and as the work grows."""

import json
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

from timing.figures import Figure, require, rounded
from timing.race import best_rates
from timing.release import COMMIT, HERE, release_tree, run_python

_ONE_RUN = str(Path(__file__).with_name("one_run.py"))
_MAX_BER = 0.01
_LEAST_DELIVERED = 0.95
_THREE_HOP = [4, 4]
_HUNDRED_NODES = [49, 48]  # With two sources and the destination.


def _checked(output: str, num_frames: int) -> dict[str, Any]:
    result = json.loads(output)
    sent, delivered, ber = result["frames_sent"], result["frames_ok"], result["ber"]
    require(sent == 2 * num_frames, f"a run of {num_frames} frames from two sources sent {sent}")
    require(delivered >= _LEAST_DELIVERED * sent, f"a run delivered {delivered} of {sent} frames")
    require(ber < _MAX_BER, f"a run had a bit error rate of {ber}")
    return result


def _one_run(tree: Path, relays: list[int], num_frames: int, *, one_core: bool = False) -> Any:
    arguments = [_ONE_RUN, str(num_frames), json.dumps({"network.relays": relays})]
    return _checked(run_python(tree, arguments, one_core=one_core)[0], num_frames)


def _steady_rate(relays: list[int], num_frames: int, tree: Path) -> float:
    return _one_run(tree, relays, num_frames)["rate_ms_per_s"]


def _commands_per_second(relays: list[int], num_frames: int, tree: Path) -> float:
    arguments = ["-m", "sdrwsn", "run", "three-hop", "--set", f"network.relays={relays}"]
    output, seconds = run_python(tree, [*arguments, "--frames", str(num_frames), "--json"])
    _checked(output, num_frames)
    return 1 / seconds


def _race(rate: Callable[[Path], float], num_rounds: int) -> tuple[float, float]:
    """Ours, and the release's."""
    contenders = {"ours": partial(rate, HERE), "release": partial(rate, release_tree())}
    rates = best_rates(contenders, num_rounds)
    return rates["ours"], rates["release"]


def _steady(name: str, rates: tuple[float, float], target: float) -> Figure:
    basis = f"{rounded(rates[0])} and {rounded(rates[1])} MS/s by the clock"
    return Figure(f"{name}, steady / {COMMIT}", basis, rates[0] / rates[1], "times", target=target)


def _command(name: str, rates: tuple[float, float], target: float | None) -> Figure:
    basis = f"{rounded(1 / rates[0])} and {rounded(1 / rates[1])} s by the clock"
    return Figure(f"{name} / {COMMIT}", basis, rates[0] / rates[1], "times", target=target)


def measure_three_hop(_: Path) -> Iterator[Figure]:
    _race(partial(_commands_per_second, _THREE_HOP, 1000), 1)  # Compiles, where a cache is cold.
    rates = _race(partial(_steady_rate, _THREE_HOP, 1000), 4)
    yield Figure("`three-hop` network", "steady, by the clock", rates[0], "MS/s", target=1)
    yield _steady("`three-hop`", rates, 2)
    for num_frames, num_rounds, target in ((1000, 4, 2), (100, 4, 1)):
        rates = _race(partial(_commands_per_second, _THREE_HOP, num_frames), num_rounds)
        yield _command(f"`sdrwsn run three-hop --frames {num_frames}`", rates, target)


def measure_hundred_nodes(_: Path) -> Iterator[Figure]:
    _race(partial(_commands_per_second, _HUNDRED_NODES, 10), 1)
    yield _steady("100 nodes", _race(partial(_steady_rate, _HUNDRED_NODES, 300), 1), 4)
    rates = _race(partial(_commands_per_second, _HUNDRED_NODES, 1000), 1)
    yield _command("100 nodes, the command with 1000 frames", rates, 4)


def measure_scaling(_: Path) -> Iterator[Figure]:
    """On one core, so that one process holds all the time and memory."""
    _one_run(HERE, _THREE_HOP, 300, one_core=True)  # Compiles, where the cache is cold.
    small = _one_run(HERE, _THREE_HOP, 300, one_core=True)
    for grown, relays, num_frames in (("frames", _THREE_HOP, 3000), ("relays", [40, 40], 300)):
        large = _one_run(HERE, relays, num_frames, one_core=True)
        for name, key, unit in (("time", "cpu_seconds", "CPU-s"), ("memory", "peak_mb", "MB")):
            basis = f"{rounded(large[key])} and {rounded(small[key])} {unit}"
            growth = large[key] / small[key]
            yield Figure(f"Ten times the {grown}: {name}", basis, growth, "times", "at most", 10)
