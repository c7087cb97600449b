"""Destination antennas that are elsewhere: each streams to one receiver, which aligns them."""

import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from sdrwsn._errors import InputError
from sdrwsn.stream.aligner import Aligner
from sdrwsn.stream.block import Block, Source
from sdrwsn.stream.chunk import Chunk, Port
from sdrwsn.stream.peers import HELLO_SECONDS, Endpoint, Hub, Spoke
from sdrwsn.stream.wire import Mark
from sdrwsn.sync.slips import Lags

PIECE_SAMPLES = 32_768  # 256 KiB, well within a message's limit.
_LAST_WORD_SECONDS = 2.0  # How long to wait, at the end, for a peer that may have died.
# The emulator can run far ahead of the receiver, which must still get every sample.
_BACKLOG_SECONDS = 120.0
_NOTHING = Chunk(Port.iq().empty())


class AntennaSink(Block):
    """Sends one antenna's IQ. A `live` radio cannot wait, so what does not fit is dropped."""

    input = Port.iq()

    def __init__(self, receiver: Endpoint, name: str, *, live: bool) -> None:
        self._spoke, self._live = Spoke(receiver, name), live
        self.faults: Counter[str] = Counter()
        self._hello_due = 0.0

    def wait_for(self, mark: int, seconds: float) -> None:
        deadline = time.monotonic() + seconds
        while time.monotonic() < deadline:
            self._greet()
            if (message := self._spoke.receive()) and message.marks & mark:
                return

    def process(self, chunk: Chunk) -> Iterable[Chunk]:
        self._greet()  # A receiver that has restarted knows nobody.
        with suppress(InputError):  # A receiver that refuses a running antenna says so itself.
            self._spoke.receive(wait=False)
        for at in range(0, len(chunk), PIECE_SAMPLES):
            piece = Chunk(
                chunk.data[at : at + PIECE_SAMPLES], chunk.time + at, chunk.gap and not at
            )
            if not self._spoke.send(piece, wait=not self._live):
                self.faults["unsent_chunks"] += 1
        return ()

    def flush(self) -> Iterable[Chunk]:
        self._spoke.send(_NOTHING, Mark.END, wait=not self._live)
        self.wait_for(Mark.END, _LAST_WORD_SECONDS if self._live else _BACKLOG_SECONDS)
        self._spoke.send(_NOTHING, Mark.READY)
        return ()

    def close(self) -> None:
        self._spoke.close(drain=True)

    def _greet(self) -> None:
        if time.monotonic() > self._hello_due and self._spoke.hello():
            self._hello_due = time.monotonic() + HELLO_SECONDS


class RemoteAntennas(Source):
    """All antennas as one stream, retimed by `lags` and put together by `aligner`."""

    def __init__(
        self, endpoint: Endpoint, names: Sequence[str], lags: Lags, aligner: Aligner, *, live: bool
    ) -> None:
        self.output = Port.iq(len(names))
        self._names, self._lags, self._aligner, self._live = names, lags, aligner, live
        self._hub = Hub(endpoint, names, welcome=np.zeros(0))
        self.lost_in_transit = self._hub.lost

    def __iter__(self) -> Iterator[Chunk]:
        # An antenna's end mark is echoed, and it confirms that: closing sooner could lose the echo.
        unconfirmed = set(self._names)
        ended: set[str] = set()
        heard_at = time.monotonic()
        while unconfirmed:
            for (name, _, chunk, marks), _ in self._hub.receive():
                if marks & Mark.HELLO:
                    continue
                if marks & Mark.END:
                    self._hub.send(name, _NOTHING, Mark.END)
                    ended.add(name)
                elif marks & Mark.READY:
                    unconfirmed.discard(name)
                elif not Port.iq().carries(chunk.data) or not 0 <= chunk.time < 2**53:
                    self._hub.complain(name, "it sent something other than one antenna's IQ")
                else:
                    yield from self._add(self._names.index(name), chunk)
                heard_at = time.monotonic()
            over = len(ended) >= (1 if self._live else len(self._names))
            if over and time.monotonic() > heard_at + _LAST_WORD_SECONDS:
                break
        yield from self._aligner.flush()

    def close(self) -> None:
        self._hub.close()

    def _add(self, antenna: int, chunk: Chunk) -> Iterator[Chunk]:
        start = self._lags.retime(antenna, chunk.time, len(chunk))
        return self._aligner.add(antenna, Chunk(chunk.data, start, chunk.gap))
