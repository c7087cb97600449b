"""The radio interface. A node does not know which implementation it has."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from sdrwsn._types import Array
from sdrwsn.stream.block import Block, Chain, Source
from sdrwsn.stream.chunk import Chunk


@dataclass
class SpareTime:
    """How much later a host could have sent its bursts. A late one counts as negative."""

    least_s: float | None = None
    mean_s: float | None = None
    _count: int = 0

    def add(self, spare_s: float) -> None:
        self._count += 1
        mean_s = self.mean_s or 0.0
        self.mean_s = mean_s + (spare_s - mean_s) / self._count
        self.least_s = spare_s if self.least_s is None else min(self.least_s, spare_s)


class Radio(Source):
    """Timestamped samples in, by iterating; timed bursts out.

    A radio with no receive channels gives chunks of shape (n, 0), which tell the time.
    """

    faults: Counter[str]
    """What has gone wrong and been survived, by kind."""
    spare: SpareTime | None = None
    """For a transmitter on a device."""

    @abstractmethod
    def transmit(self, burst: Chunk) -> None:
        """Send `burst`, of shape (n, 1), at its time. Bursts are handed over in order."""


class TappedRadio(Radio):
    """A radio whose received samples pass through `chain` first."""

    def __init__(self, radio: Radio, chain: Chain) -> None:
        self.output, self.faults = radio.output, radio.faults
        self._radio, self._chain = radio, chain

    def __iter__(self) -> Iterator[Chunk]:
        return self._chain.stream(self._radio)

    def transmit(self, burst: Chunk) -> None:
        self._radio.transmit(burst)

    def close(self) -> None:
        with self._chain:
            self._radio.close()


class RadioSink(Block):
    """Hands burst records to a radio, and shows `on_burst` the samples and time of each."""

    def __init__(self, radio: Radio, on_burst: Callable[[Array, int], object]) -> None:
        self._radio, self._on_burst = radio, on_burst
        self.num_bursts = 0

    def process(self, chunk: Chunk) -> Iterable[Chunk]:
        for samples, time in zip(chunk.data["samples"], chunk.data["time"].tolist(), strict=True):
            self._radio.transmit(Chunk(samples[:, None], time))
            self._on_burst(samples, time)
        self.num_bursts += len(chunk)
        return ()
