"""Captures from a receiver that is already running, asked for through a Unix socket on its host.

The asker sends a line of JSON with `seconds`, and is sent lines with the `seconds` so far. The last
also has the `folder`, or an `error`, or both. An asker that hangs up ends its capture.
"""

import itertools
import json
import shutil
import socket
import socketserver
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import msgspec

from sdrwsn._checks import check_number
from sdrwsn._errors import InputError, RunError
from sdrwsn.capture.format import RunFacts
from sdrwsn.capture.recording import (
    open_writer,
    packet_notes,
    plan_recording,
    prepare_folder,
)
from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.topology import DESTINATION
from sdrwsn.iq.sigmf_writer import SigmfWriter
from sdrwsn.stream.chunk import Chunk
from sdrwsn.stream.tasks import POLL_SECONDS

MAX_SECONDS = 1e6
_BYTES_PER_SAMPLE = 8
_MAX_REQUEST_BYTES = 256
_REPORT_SECONDS = 0.25
_NO_SAMPLES_SECONDS = 15.0  # Long enough for any part to restart.


class RequestedCaptures:
    """Records what `add_samples` and `add_packets` are given, while someone is asking.

    Opening and closing may copy large files, so they are done on the asker's thread. No failure
    reaches the receiver's.
    """

    def __init__(self, derived: Derived, run: RunFacts, folder: Path) -> None:
        self._derived, self._run, self._folder = derived, run, folder
        self._rate_hz = derived.flowgraph.radio.sample_rate_hz
        self._asked, self._writing = threading.Lock(), threading.Lock()
        self._stopping = threading.Event()
        self._writer: SigmfWriter | None = None
        self._wanted_samples = 0
        self._failure: str | None = None

    def add_samples(self, chunk: Chunk) -> None:
        def write(writer: SigmfWriter) -> None:
            samples = chunk.data[: self._wanted_samples - writer.samples]
            writer.write(samples, chunk.time, chunk.gap)

        self._use(write)

    def add_packets(self, packets: Chunk) -> None:
        def annotate(writer: SigmfWriter) -> None:
            for note in packet_notes(self._derived.flowgraph.layout, packets):
                writer.annotate(*note)

        self._use(annotate)

    @contextmanager
    def listening(self, path: Path) -> Iterator[None]:
        answer = self._answer

        class Handler(socketserver.BaseRequestHandler):
            def handle(self) -> None:
                with suppress(OSError):  # The asker has gone.
                    answer(self.request)

        if path.is_socket():  # A receiver that was killed leaves it behind.
            path.unlink()
        try:
            server = socketserver.ThreadingUnixStreamServer(str(path), Handler)
        except OSError as error:
            raise InputError(f"--record-socket: cannot listen at {path}: {error}") from None
        path.chmod(0o600)
        with server:
            threading.Thread(target=server.serve_forever, args=[POLL_SECONDS], daemon=True).start()
            try:
                yield
            finally:
                self._stopping.set()
                server.shutdown()
                path.unlink(missing_ok=True)

    def _use(self, work: Callable[[SigmfWriter], None]) -> None:
        with self._writing:
            if self._writer and not self._failure:
                try:
                    work(self._writer)
                except (RunError, InputError) as error:
                    self._failure = str(error)

    def _answer(self, asker: socket.socket) -> None:
        outcome: dict[str, Any] = {"seconds": 0.0}

        def report(**more: object) -> None:
            asker.sendall(json.dumps(more).encode() + b"\n")

        asker.settimeout(1)
        with asker.makefile("rb") as file:
            request = file.readline(_MAX_REQUEST_BYTES)
        if not self._asked.acquire(blocking=False):
            report(**outcome, error="another capture is being taken; wait for it to end")
            return
        try:
            seconds = msgspec.json.decode(request, type=dict[str, float]).get("seconds", 0.0)
            self._record(check_seconds(seconds), outcome, report)
        except (InputError, RunError, msgspec.MsgspecError, OSError) as error:
            outcome["error"] = str(error)
        finally:
            self._asked.release()
        report(**outcome)

    def _record(self, seconds: float, outcome: dict[str, Any], report: Callable[..., None]) -> None:
        wanted = max(1, round(seconds * self._rate_hz))
        folder = self._new_folder(wanted)
        plan = plan_recording(self._derived, folder, [DESTINATION], "cf32", False, alone=True)
        try:
            prepare_folder(self._derived, plan)
            with open_writer(self._derived, plan, DESTINATION, self._run) as writer:
                self._wanted_samples, self._failure, self._writer = wanted, None, writer
                try:
                    self._await_samples(writer, report)
                finally:
                    with self._writing:
                        self._writer = None
                    outcome["seconds"] = writer.samples / self._rate_hz
        finally:
            if outcome["seconds"]:
                outcome["folder"] = str(folder)
            else:
                shutil.rmtree(folder, ignore_errors=True)

    def _new_folder(self, num_samples: int) -> Path:
        self._folder.mkdir(parents=True, exist_ok=True)
        needed = num_samples * self._derived.flowgraph.network.destinations * _BYTES_PER_SAMPLE
        if needed > (free := shutil.disk_usage(self._folder).free):
            raise InputError(
                f"the capture needs {needed / 1e6:,.1f} MB, and the disk has {free / 1e6:,.1f} MB"
            )
        numbered = (self._folder / f"requested-{n:03}" for n in itertools.count(1))
        return next(path for path in numbered if not path.exists())

    def _await_samples(self, writer: SigmfWriter, report: Callable[..., None]) -> None:
        written, written_at = 0, time.monotonic()
        while written < self._wanted_samples:
            stopping = self._stopping.wait(_REPORT_SECONDS)
            if writer.samples > written:
                written, written_at = writer.samples, time.monotonic()
            if self._failure:
                raise RunError(self._failure)
            if stopping and written < self._wanted_samples:
                raise RunError("the receiver has stopped")
            if time.monotonic() > written_at + _NO_SAMPLES_SECONDS:
                raise RunError(f"the receiver has had no samples for {_NO_SAMPLES_SECONDS:g} s")
            report(seconds=written / self._rate_hz)


def check_seconds(seconds: float) -> float:
    return check_number("SECONDS", seconds, 0, MAX_SECONDS, above=True)
