"""A message as it waits at a source, and as the destination hands it over."""

from dataclasses import dataclass
from typing import NamedTuple

MAX_MESSAGE_BYTES = 65_536


@dataclass(frozen=True)
class Message:
    """What `on_message` is given. Times are the network's: seconds of the destination's samples."""

    source: str
    number: int
    """Counted from 0 for each source. A lost message's number is left out."""
    time_s: float
    """When the source took it."""
    latency_s: float
    """From then until the last relay's copy of its last frame had reached the destination."""
    lost_before: int
    """How many of this source's messages were lost since the one before."""
    data: bytes


class Queued(NamedTuple):
    number: int
    waited_s: float
    data: bytes
