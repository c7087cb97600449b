"""The unit of work: some frames at one point, from a seed of their own. Workers trade in JSON."""

from typing import Annotated, Any, NamedTuple

import msgspec

from sdrwsn._draws import draw_bytes
from sdrwsn._errors import RunError
from sdrwsn._version import __version__
from sdrwsn.config.loading import build

_Count = Annotated[int, msgspec.Meta(ge=0, le=2**53)]


class BatchId(NamedTuple):
    point: int
    number: int


class Counts(msgspec.Struct, frozen=True):
    """Whole numbers, so that totals do not depend on the order of work. `frames` is per source."""

    frames: _Count
    frames_sent: _Count
    frames_detected: _Count
    frames_ok: _Count
    bits: _Count
    bit_errors: _Count
    symbols_offered: _Count
    updates: _Count

    def __post_init__(self) -> None:
        frames_fit = self.frames_ok <= self.frames_sent and 0 < self.frames <= self.frames_sent
        bits_fit = self.bits > 0 and self.bit_errors <= self.bits
        if not (frames_fit and bits_fit and self.updates <= self.symbols_offered):
            raise ValueError("the counts contradict each other")


class Orders(msgspec.Struct, frozen=True):
    flowgraph: dict[str, Any]
    level: str
    frames: int
    seed: int
    release: str


def batch_seed(sweep_seed: int, number: int) -> int:
    """The same at every point, which is what gives the points common random draws."""
    return int.from_bytes(draw_bytes(f"{sweep_seed}/batch/{number}", 8), "little") >> 1


def answer(orders_json: bytes) -> bytes:
    """Carry out `Orders`. Gives `Counts`, or a string that says what went wrong."""
    try:
        return msgspec.json.encode(carry_out(msgspec.json.decode(orders_json, type=Orders)))
    except Exception as error:
        return msgspec.json.encode(f"{type(error).__name__}: {error}")


def read_answer(answer_json: bytes) -> Counts | str:
    return msgspec.json.decode(answer_json, type=Counts | str)


def carry_out(orders: Orders) -> Counts:
    from sdrwsn.experiments.sweep import levels  # Only workers need the compiler.

    if orders.release != __version__:
        raise RunError(f"a worker has sdrwsn {__version__}; install {orders.release} on it")
    flowgraph = build(orders.flowgraph, None, "flowgraph", quiet=True)
    count = levels.count_symbols if orders.level == "symbol" else levels.count_waveform
    return count(flowgraph, orders.frames, orders.seed)
