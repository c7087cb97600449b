"""Timing contenders side by side on a machine that may be busy."""

import time
from collections.abc import Callable, Mapping
from typing import TypeVar

T = TypeVar("T")

Contender = Callable[[], float]
"""Does the work once, checks its output, and gives millions of items per CPU-second."""


def timed(work: Callable[[], T]) -> tuple[T, float]:
    """The result of `work`, and the CPU-seconds that all threads of this process spent on it."""
    started = time.process_time()
    result = work()
    return result, time.process_time() - started


def best_rates(contenders: Mapping[str, Contender], num_rounds: int) -> dict[str, float]:
    """Each contender's best round. They take turns, so that a slow spell hits them all."""
    rounds = [{name: run() for name, run in contenders.items()} for _ in range(num_rounds)]
    return {name: max(rates[name] for rates in rounds) for name in contenders}
