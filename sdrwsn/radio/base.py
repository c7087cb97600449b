"""The radio interface. A node does not know which implementation it has."""

from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from sdrwsn._types import Array
from sdrwsn.stream.block import Block, Chain, Source
from sdrwsn.stream.chunk import Chunk, Port

PAUSE = Chunk(Port.iq(0).empty())
"""Given in place of waiting, by a radio whose next samples must be made by the same thread."""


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


class RadioWrapper(Radio):
    """Acts as `radio`, but for what a subclass changes."""

    def __init__(self, radio: Radio) -> None:
        self.output, self.faults = radio.output, radio.faults
        self._radio = radio

    def __iter__(self) -> Iterator[Chunk]:
        for chunk in self._radio:
            yield from (chunk,) if chunk is PAUSE else self._receive(chunk)

    def transmit(self, burst: Chunk) -> None:
        self._radio.transmit(burst)

    def close(self) -> None:
        self._radio.close()

    def _receive(self, chunk: Chunk) -> Iterator[Chunk]:
        yield chunk


class TappedRadio(RadioWrapper):
    """A radio whose received samples pass through `chain` first."""

    def __init__(self, radio: Radio, chain: Chain) -> None:
        super().__init__(radio)
        self._chain = chain

    def __iter__(self) -> Iterator[Chunk]:
        yield from super().__iter__()
        yield from self._chain.flush()

    def close(self) -> None:
        with self._chain:
            super().close()

    def _receive(self, chunk: Chunk) -> Iterator[Chunk]:
        return self._chain.process(chunk)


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
