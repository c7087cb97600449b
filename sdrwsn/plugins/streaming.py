"""Users' relays and blocks as a node takes them, with all they give checked."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from sdrwsn._types import Array
from sdrwsn.phy.relaying import Relay
from sdrwsn.plugins.part import Part
from sdrwsn.plugins.pickling import PicklesByValue
from sdrwsn.stream.block import Block
from sdrwsn.stream.chunk import Chunk, Port

# A few powers of a sample must still fit single precision.
_LARGEST_SAMPLE = 1e18


class OwnRelay(Relay, PicklesByValue):
    def __init__(self, part: Part, **offered: object) -> None:
        self._part, self._inner = part, part.make(**offered)
        with part.running("running reset"):
            _call_if_present(self._inner, "reset")

    def forward(self, burst: Array) -> Array | None:
        with self._part.running("running forward"):
            sent = self._inner.forward(burst)
        if sent is None:
            return None
        return _samples(self._part, sent, "a burst", burst.shape, "(samples heard,)")


class OwnBlock(Block, PicklesByValue):
    """IQ to IQ of as many `channels`. The user's block needs only `process`."""

    def __init__(self, part: Part, channels: int, **offered: object) -> None:
        self.input = self.output = port = Port.iq(channels)
        self._part, self._inner, self._channels = part, part.make(**offered), channels
        for side in ("input", "output"):
            if (declared := getattr(self._inner, side, None)) not in (None, port):
                raise part.mistake(f"declares {declared} as its {side}, but here flows {port}")
        self.reset()

    def reset(self) -> None:
        self._end: int | None = None
        self._input_was_finite, self._returned_none = True, False
        with self._part.running("running reset"):
            _call_if_present(self._inner, "reset")

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        self._input_was_finite &= bool(np.isfinite(chunk.data).all())
        own = chunk.with_data(chunk.data.copy())
        return self._checked("running process", lambda: self._process(own))

    def flush(self) -> Iterator[Chunk]:
        return self._checked("running flush", lambda: _call_if_present(self._inner, "flush"))

    def close(self) -> None:
        if self._returned_none and self._end is None:
            self._part.warn("gave no samples at all; yield chunk.with_data(samples) from process")
        with self._part.running("running close"):
            _call_if_present(self._inner, "close")

    def _process(self, chunk: Chunk) -> Any:
        given = self._inner.process(chunk)
        self._returned_none |= given is None
        return given

    def _checked(self, step: str, call: Callable[[], Any]) -> Iterator[Chunk]:
        with self._part.running(step):
            given = call()
            chunks = iter([given] if isinstance(given, Chunk | np.ndarray) else given or ())
        while True:
            with self._part.running(step):
                chunk = next(chunks, self)
            if chunk is self:
                return
            yield self._as_iq(chunk)

    def _as_iq(self, chunk: object) -> Chunk:
        part, remedy = self._part, "yield chunk.with_data(samples)"
        if not isinstance(chunk, Chunk):
            raise part.mistake(f"gave {type(chunk).__name__}, not a Chunk; {remedy}")
        if self._end is not None and chunk.time < self._end:
            raise part.mistake(f"went back in time, from {self._end} to {chunk.time}; {remedy}")
        data = chunk.data
        # NaN from a recording is a loss, which later blocks deal with. It is not this one's fault.
        if not self._input_was_finite and isinstance(data, np.ndarray):
            data = np.where(np.isfinite(data), data, 0)
        shape = (*np.shape(data)[:1], self._channels)
        chunk = chunk.with_data(_samples(part, data, "samples", shape, "(samples, channels)"))
        self._end = chunk.end
        return chunk


def _samples(part: Part, value: object, what: str, shape: tuple[int, ...], meaning: str) -> Array:
    samples = part.numbers(value, what, shape, meaning)
    if abs(samples).max(initial=0) > _LARGEST_SAMPLE:
        raise part.mistake(f"gave {what} of size {abs(samples).max():.1e}, where full scale is 1")
    return samples.astype(np.complex64)


def _call_if_present(inner: object, method: str) -> Any:
    return getattr(inner, method)() if hasattr(inner, method) else None
