"""Recording a stream as it passes."""

import math
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from sdrwsn._disk import RETRY_SECONDS, Outages, cause_of
from sdrwsn._errors import RunError
from sdrwsn.iq.sigmf_writer import SigmfWriter
from sdrwsn.stream.block import Block
from sdrwsn.stream.chunk import Chunk


class Recorder(Block):
    """Writes IQ, and passes it on as it will read back, so that a replay sees the same samples.

    After `max_samples` it closes the recording and only passes them on. What cannot be written is
    passed on too: it is a gap in the recording at `path`, and `outages` is told.
    """

    def __init__(
        self,
        path: Path,
        open_writer: Callable[[], SigmfWriter],
        outages: Outages,
        max_samples: float = math.inf,
    ) -> None:
        self._path, self._open_writer, self._outages = path, open_writer, outages
        self._max_samples = max_samples
        self._writer: SigmfWriter | None = None
        self._retry_at: float | None = None
        self._offered, self._cause = 0, ""
        with self._surviving():
            self._writer = open_writer()

    @property
    def is_full(self) -> bool:
        return self._num_written >= self._max_samples

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        if len(chunk) and not self.is_full:
            self._offered += len(chunk)
            if self._retry_at is None or time.monotonic() > self._retry_at:
                with self._surviving():
                    chunk = self._write(chunk)
            if self._retry_at is not None:
                lacking = self._offered - self._num_written
                self._outages.lose(
                    self._path, f"{self._path} lacks {lacking} samples: {self._cause}"
                )
            if self.is_full:
                self.finish()
        yield chunk

    def annotate(self, start: int, count: int, fields: Mapping[str, Any]) -> None:
        if self._writer and self._retry_at is None and not self.is_full:
            with self._surviving():
                self._writer.annotate(start, count, fields)

    def finish(self, fields_if_whole: Mapping[str, Any] | None = None) -> None:
        whole = self._offered == self._num_written
        try:
            if self._writer:
                self._writer.close(fields_if_whole if whole else None)
        except RunError as error:
            if whole:
                self._outages.lose(self._path, f"{self._path} is unfinished: {cause_of(error)}")
        self._outages.current.pop(str(self._path), None)

    @property
    def _num_written(self) -> int:
        return self._writer.samples if self._writer else 0

    def _write(self, chunk: Chunk) -> Chunk:
        self._writer = self._writer or self._open_writer()
        if self._retry_at is not None:
            self._writer._resume()
        stored = self._writer.write(chunk.data, chunk.time, chunk.gap)
        self._retry_at = None
        self._outages.end(self._path)
        return chunk.with_data(stored)

    @contextmanager
    def _surviving(self) -> Iterator[None]:
        try:
            yield
        except (RunError, OSError) as error:
            self._retry_at, self._cause = time.monotonic() + RETRY_SECONDS, cause_of(error)
            self._outages.begin(self._path, error)
