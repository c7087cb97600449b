"""IQ files as the start and the end of a stream."""

import math
import os
from collections.abc import Iterator

from sdrwsn.iq.reader import IqFile, open_iq
from sdrwsn.iq.sigmf_writer import SigmfWriter
from sdrwsn.stream.block import Block, Source
from sdrwsn.stream.chunk import Chunk, Port

_CHUNK_SAMPLES = 65_536


class IqFileSource(Source):
    """The samples of a recording, given as a path or from `open_iq`, with its times and gaps."""

    def __init__(self, file: IqFile | str | os.PathLike[str]) -> None:
        self._file = file if isinstance(file, IqFile) else open_iq(file)
        self.output = Port.iq(self._file.channels)

    def __iter__(self) -> Iterator[Chunk]:
        for segment in self._file.segments:
            for at in range(0, segment.count, _CHUNK_SAMPLES):
                count = min(_CHUNK_SAMPLES, segment.count - at)
                samples = self._file.read(count, segment.file_start + at)
                yield Chunk(samples, segment.stream_start + at, segment.gap and at == 0)

    def close(self) -> None:
        self._file.close()


class Recorder(Block):
    """Writes IQ, and passes it on as it will read back, so that a replay sees the same samples.

    After `max_samples` it closes the recording and only passes them on.
    """

    def __init__(self, writer: SigmfWriter, max_samples: float = math.inf) -> None:
        self.writer, self._max_samples = writer, max_samples

    @property
    def is_full(self) -> bool:
        return self.writer.samples >= self._max_samples

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        if not self.is_full:
            chunk = chunk.with_data(self.writer.write(chunk.data, chunk.time, chunk.gap))
            if self.is_full:
                self.writer.close()
        yield chunk
