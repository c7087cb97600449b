"""What every node with a radio shares."""

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass, field

from sdrwsn.blocks.taps import GapCounter
from sdrwsn.radio.base import Radio, SpareTime, TappedRadio
from sdrwsn.stream.block import Block, Chain
from sdrwsn.stream.chunk import Chunk
from sdrwsn.stream.tasks import check_stop


@dataclass
class NodeResult:
    """What one node has done."""

    name: str
    samples: int = 0
    bursts: int = 0
    late_bursts: int = 0
    gaps: int = 0
    lost_samples: int = 0
    lock_cycle: int | None = None
    """For a node that follows a beacon: how many whole cycles it ran before it heard one."""
    relocks: int = 0
    radio_faults: dict[str, int] = field(default_factory=dict)
    advance_samples: float | None = None
    """How much earlier it stamps its bursts. None if it was to measure that, and heard nothing."""
    least_spare_s: float | None = None
    mean_spare_s: float | None = None
    """Unless time is virtual: how much later the host could have sent its bursts."""
    energy: float = 0.0
    """Spent on frames, in symbols of a source at 0 dB."""
    energy_squares: float = 0.0
    """The sum of each burst's energy squared, from which an interval follows."""
    frames_forwarded: int | None = None
    frames_damaged: int | None = None
    """For a decoding relay: the frames whose CRC held, and those that it found but kept back."""


class Node:
    """Passes what `radio` receives through `blocks`. `result` may be asked from another thread."""

    def __init__(self, name: str, radio: Radio, *blocks: Block) -> None:
        self.name = name
        self._counter = GapCounter()
        self._spare = radio.spare or SpareTime()
        self.radio: Radio = TappedRadio(radio, Chain(self._counter, *blocks))

    def run(self) -> None:
        with closing(self.steps()) as steps:
            for _ in steps:
                check_stop()

    def steps(self) -> Generator[Chunk, None, None]:
        """Works until the radio's stream ends, and yields what that gives, pauses included."""
        with self.radio:
            yield from self.radio

    def result(self) -> NodeResult:
        counter = self._counter
        faults = {kind: count for kind, count in dict(self.radio.faults).items() if count}
        return NodeResult(
            self.name,
            samples=counter.received,
            late_bursts=faults.pop("late_bursts", 0),
            gaps=counter.gaps,
            lost_samples=counter.lost,
            radio_faults=faults,
            least_spare_s=self._spare.least_s,
            mean_spare_s=self._spare.mean_s,
        )
