"""What flows along an edge, and the type of an edge."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from sdrwsn._types import Array


@dataclass(frozen=True, slots=True, eq=False)
class Chunk:
    """Consecutive items of a stream, along the first axis of `data`.

    `time` is the index of the first item: for IQ, the sample time. `gap` says that items were lost
    just before this chunk. Where the number lost is known, `time` jumps by it too.
    """

    data: Array
    time: int = 0
    gap: bool = False

    def __len__(self) -> int:
        return len(self.data)

    @property
    def end(self) -> int:
        """The index after the last item."""
        return self.time + len(self.data)

    def with_data(self, data: Array) -> "Chunk":
        """The same place in the stream, holding other items."""
        return Chunk(data, self.time, self.gap)


@dataclass(frozen=True, slots=True, init=False)
class Port:
    """The type of a stream: the NumPy dtype and shape of one item."""

    dtype: np.dtype[Any]
    shape: tuple[int, ...]

    def __init__(self, dtype: DTypeLike, shape: tuple[int, ...] = ()) -> None:
        object.__setattr__(self, "dtype", np.dtype(dtype))
        object.__setattr__(self, "shape", tuple(shape))

    @classmethod
    def iq(cls, channels: int = 1) -> "Port":
        """Samples: complex64 arrays of shape (samples, channels)."""
        return cls(np.complex64, (channels,))

    @classmethod
    def of(cls, data: Array) -> "Port":
        """The port that carries `data`."""
        return cls(data.dtype, data.shape[1:])

    def carries(self, data: Array) -> bool:
        return data.ndim > 0 and data.dtype == self.dtype and data.shape[1:] == self.shape

    def empty(self, count: int = 0) -> Array:
        """`count` zeroed items."""
        return np.zeros((count, *self.shape), self.dtype)

    def __str__(self) -> str:
        if self.dtype.names:
            fields = (f"{name}{list(self.dtype[name].shape) or ''}" for name in self.dtype.names)
            return f"records of ({', '.join(fields)})"
        return f"{self.dtype} of shape {('n', *self.shape)}".replace("'", "")
