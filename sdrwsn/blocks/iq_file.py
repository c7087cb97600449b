"""An IQ file as the start of a stream."""

import os
from collections.abc import Iterator

from sdrwsn.iq.pipes import IqPipe
from sdrwsn.iq.reader import IqFile, open_iq
from sdrwsn.stream.block import Source
from sdrwsn.stream.chunk import Chunk, Port
from sdrwsn.stream.tasks import check_stop

_CHUNK_SAMPLES = 65_536


class IqFileSource(Source):
    """The samples of a recording, given as a path or from `open_iq`, with its times and gaps."""

    def __init__(self, file: IqFile | str | os.PathLike[str]) -> None:
        self._file = file if isinstance(file, IqFile) else open_iq(file)
        self.output = Port.iq(self._file.channels)

    def __iter__(self) -> Iterator[Chunk]:
        if isinstance(self._file, IqPipe):
            self._file.call_while_waiting(check_stop)
            at = 0
            for samples in self._file.chunks(_CHUNK_SAMPLES):
                yield Chunk(samples, at)
                at += len(samples)
            return
        for segment in self._file.segments:
            for at in range(0, segment.count, _CHUNK_SAMPLES):
                count = min(_CHUNK_SAMPLES, segment.count - at)
                samples = self._file.read(count, segment.file_start + at)
                yield Chunk(samples, segment.stream_start + at, segment.gap and at == 0)

    def close(self) -> None:
        self._file.close()
