"""Helpers for your own tests. They raise AssertionError, so any test runner will do."""

import os
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from sdrwsn._errors import InputError
from sdrwsn._types import Array
from sdrwsn.network.replay import replay
from sdrwsn.scoring.result import Result
from sdrwsn.stream.block import Block, Chain
from sdrwsn.stream.chunk import Chunk

__all__ = ["assert_chunk_size_is_irrelevant", "assert_replays", "find_captures"]


def find_captures(folder: str | os.PathLike[str]) -> list[Path]:
    """The capture folders in and under `folder`, sorted. Finding none is an error, not a pass."""
    found = sorted(path.parent for path in Path(folder).rglob("destination.sigmf-meta"))
    if not found:
        raise InputError(f"{folder} holds no captures; make one with sdrwsn run --record")
    return found


def assert_replays(
    capture: str | os.PathLike[str],
    overrides: Mapping[str, Any] | None = None,
    *,
    tolerance: float = 0.0,
) -> Result:
    """Replay `capture`, and fail where `sdrwsn replay --check` would. Returns the result."""
    __tracebackhide__ = True
    result = replay(capture, overrides, check=True, tolerance=tolerance)
    if result.check_failures:
        raise AssertionError("\n  ".join([f"{capture} fails its check:", *result.check_failures]))
    return result


def assert_chunk_size_is_irrelevant(block: Block, stream: Array | Sequence[Chunk]) -> None:
    """Fail unless `block` gives the same items at the same times however `stream` is cut.

    It is fed whole, item by item and in random pieces, with a `reset` before each.
    """
    __tracebackhide__ = True
    chunks = [Chunk(stream)] if isinstance(stream, np.ndarray) else stream

    def output(pieces: Iterable[Chunk]) -> tuple[list[int], bytes]:
        block.reset()
        result = list(Chain(block).stream(pieces))
        times = [time for chunk in result for time in range(chunk.time, chunk.end)]
        return times, b"".join(chunk.data.tobytes() for chunk in result)

    whole = output(chunks)
    if not whole[0]:
        raise AssertionError("the block gave no output to compare")
    rng, longest = np.random.default_rng(0), max(map(len, chunks))
    cuts = {
        "item by item": lambda: 1,
        "in random pieces": lambda: int(rng.integers(1, longest // 3 + 3)),
    }
    for manner, next_size in cuts.items():
        if output(_cut(chunks, next_size)) != whole:
            raise AssertionError(f"{type(block).__name__} gives other output when fed {manner}")


def _cut(chunks: Iterable[Chunk], next_size: Callable[[], int]) -> Iterator[Chunk]:
    for chunk in chunks:
        at = 0
        while at < len(chunk):
            size = next_size()
            yield Chunk(chunk.data[at : at + size], chunk.time + at, chunk.gap and at == 0)
            at += size
