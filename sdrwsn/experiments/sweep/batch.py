"""The unit of work: some frames at one point, from a seed of their own."""

from typing import Annotated, NamedTuple

import msgspec

from sdrwsn._draws import draw_bytes
from sdrwsn.config.flowgraph import Flowgraph

_Count = Annotated[int, msgspec.Meta(ge=0, le=2**53)]
_Amount = Annotated[float, msgspec.Meta(ge=0, le=1e100)]


class BatchId(NamedTuple):
    point: int
    number: int


class Counts(msgspec.Struct, frozen=True, omit_defaults=True):
    """`frames` is per source. None is for what cannot be known, or an earlier release left out."""

    frames: _Count
    frames_sent: _Count
    frames_detected: _Count
    frames_ok: _Count
    bits: _Count
    bit_errors: _Count
    symbols_offered: _Count
    updates: _Count
    outages: _Count | None = None
    operations: _Amount | None = None
    energy: _Amount | None = None
    error_energy: _Amount | None = None
    """Of the channel's estimate, in the frames that were sampled for the NMSE."""
    channel_energy: _Amount | None = None

    def __post_init__(self) -> None:
        frames_fit = self.frames_ok <= self.frames_sent and 0 < self.frames <= self.frames_sent
        frames_fit &= (self.outages or 0) <= self.frames_sent
        bits_fit = self.bits > 0 and self.bit_errors <= self.bits
        if not (frames_fit and bits_fit and self.updates <= self.symbols_offered):
            raise ValueError("the counts contradict each other")


class Orders(msgspec.Struct, frozen=True):
    flowgraph: Flowgraph
    level: str
    frames: int
    seed: int


def batch_seed(sweep_seed: int, number: int) -> int:
    """The same at every point, which is what gives the points common random draws."""
    return int.from_bytes(draw_bytes(f"{sweep_seed}/batch/{number}", 8), "little") >> 1
