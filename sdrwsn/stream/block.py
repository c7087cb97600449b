"""The block contract, and chains of blocks."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack
from functools import partial
from itertools import pairwise

import numpy as np
from typing_extensions import Self

from sdrwsn._errors import InputError, RunError
from sdrwsn._types import Array
from sdrwsn.stream.chunk import Chunk, Port


class _Stage:
    output: Port | None = None

    def close(self) -> None:
        """Release files and sockets. Called once at the end, after a failure too."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


class Source(_Stage, ABC):
    """The start of a stream. Iterating gives its chunks, of type `output` where that is known."""

    @abstractmethod
    def __iter__(self) -> Iterator[Chunk]: ...


class Block(_Stage, ABC):
    """One step of a stream. Its output must not depend on how its input is cut into chunks.

    `input` and `output` are its ports; None stands for any type.
    """

    input: Port | None = None

    @abstractmethod
    def process(self, chunk: Chunk) -> Iterable[Chunk]:
        """Take all of `chunk`, without changing it, and give any number of chunks."""

    def flush(self) -> Iterable[Chunk]:
        """The stream has ended: give whatever is held back."""
        return ()

    def reset(self) -> None:
        """Forget the stream so far."""

    def __call__(self, data: Array) -> Array:
        """Run `data` through as one whole stream, from a reset, and join the output."""
        self.reset()
        data = np.asarray(data)
        parts = [chunk.data for chunk in Chain(self).stream([Chunk(data)])]
        if parts:
            return np.concatenate(parts)
        return (self.output or Port.of(data)).empty()


class Chain(Block):
    """Blocks in series, called directly. Ports that do not match are refused at once."""

    def __init__(self, *blocks: Block) -> None:
        self.blocks = blocks
        for block in blocks:
            if not isinstance(block, Block):
                raise InputError(f"a chain is made of Block instances, not {block!r}")
        for upstream, downstream in pairwise(blocks):
            check_ports(upstream, downstream)
        if blocks:
            self.input, self.output = blocks[0].input, blocks[-1].output

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        return self._feed(0, (chunk,))

    def flush(self) -> Iterator[Chunk]:
        for index, block in enumerate(self.blocks):
            yield from self._feed(index + 1, _outputs(block, block.flush))

    def stream(self, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        """Process `chunks` lazily, and flush at their end."""
        yield from self._feed(0, chunks)
        yield from self.flush()

    def reset(self) -> None:
        for block in self.blocks:
            block.reset()

    def close(self) -> None:
        with ExitStack() as stack:
            for block in reversed(self.blocks):
                stack.callback(block.close)

    def _feed(self, index: int, chunks: Iterable[Chunk]) -> Iterator[Chunk]:
        if index == len(self.blocks):
            yield from chunks
            return
        block = self.blocks[index]
        for chunk in chunks:
            if block.input and not block.input.carries(chunk.data):
                raise InputError(f"{_name(block)} takes {block.input}, not {Port.of(chunk.data)}")
            yield from self._feed(index + 1, _outputs(block, partial(block.process, chunk)))

    def __repr__(self) -> str:
        return " > ".join(map(_name, self.blocks))


def check_ports(upstream: Source | Block, downstream: Block) -> None:
    if upstream.output and downstream.input and upstream.output != downstream.input:
        raise InputError(
            f"{_name(upstream)} gives {upstream.output}, "
            f"but {_name(downstream)} takes {downstream.input}"
        )


def _outputs(block: Block, call: Callable[[], Iterable[Chunk]]) -> Iterator[Chunk]:
    """What `call` gives, with the block's name put on any failure."""
    try:
        for chunk in call() or ():
            if not isinstance(chunk, Chunk):
                raise TypeError(f"a block yields Chunk objects, not {type(chunk).__name__}")
            if block.output and not block.output.carries(chunk.data):
                raise TypeError(f"it declares {block.output}, but gave {Port.of(chunk.data)}")
            yield chunk
    except (InputError, RunError):
        raise
    except Exception as error:
        raise RunError(f"block {_name(block)} failed: {type(error).__name__}: {error}") from error


def _name(stage: Source | Block) -> str:
    return repr(stage) if isinstance(stage, Chain) else type(stage).__name__
