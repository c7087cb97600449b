"""Watching a network from beside its receiver: heartbeats in, metrics and snapshots out."""

import os
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO, Any, TypeAlias

import msgspec
import numpy as np

from sdrwsn._checks import check_writable
from sdrwsn._errors import InputError
from sdrwsn.config.flowgraph import Derived
from sdrwsn.monitoring import snapshot
from sdrwsn.monitoring.health import Health
from sdrwsn.scoring.reception import Reception
from sdrwsn.stream.peers import Endpoint, Hub, log, notes_in
from sdrwsn.stream.tasks import POLL_SECONDS

Watcher: TypeAlias = Callable[[dict[str, Any]], object]

_INTERVAL_SECONDS = 0.5  # Also the most of its count that a restarted receiver loses.
_LINKS_EVERY = 10  # Links and nodes make a line long, and change slowly.
_EVENTS_SHOWN = 50
_WARN_EVERY = round(60 / _INTERVAL_SECONDS)  # A full disk is mentioned once a minute.


def check_metrics_path(path: Path, overwrite: bool) -> None:
    check_writable(path)
    if path.is_file():
        with path.open("rb") as file:
            if not b'{"version":'.startswith(file.read(11)):
                raise InputError(f"{path} holds something other than metrics; choose another name")
        if not overwrite:
            raise InputError(f"{path} exists; pass --force to replace it")


def fresh_metrics(path: str | os.PathLike[str] | None) -> Path | None:
    if path is None:
        return None
    try:
        Path(path).write_bytes(b"")
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}") from None
    return Path(path)


class Monitor:
    """Works on a thread of its own and only reads the receiver's state, so it never holds it up.

    `parts` are the names expected to beat at `endpoint`. Metrics are appended to `metrics`.
    """

    def __init__(
        self,
        derived: Derived,
        reception: Reception,
        *,
        metrics: Path | None,
        watchers: Sequence[Watcher],
        endpoint: Endpoint | None = None,
        parts: Sequence[str] = (),
    ) -> None:
        self._derived, self._reception = derived, reception
        self._metrics, self._watchers = metrics, watchers
        self._endpoint, self._parts = endpoint, parts
        self._health = Health(parts)
        self._events: deque[dict[str, Any]] = deque(maxlen=_EVENTS_SHOWN)
        self._unwritten: list[str] = []
        self._count = 0

    def announce(self, event: str) -> None:
        log.info("%s", event)
        self._events.append({"time": time.time(), "text": event})
        self._unwritten.append(event)

    @contextmanager
    def running(self) -> Iterator[None]:
        with ExitStack() as stack:
            file = (
                stack.enter_context(self._metrics.open("ab", buffering=0))
                if self._metrics
                else None
            )
            hub = self._endpoint and Hub(self._endpoint, self._parts, np.zeros(0))
            if hub:
                stack.callback(hub.close)
            stop = threading.Event()
            thread = threading.Thread(target=self._work, args=(hub, file, stop), daemon=True)
            thread.start()
            stack.callback(thread.join)
            stack.callback(stop.set)
            yield

    def _work(self, hub: Hub | None, file: IO[bytes] | None, stop: threading.Event) -> None:
        due = 0.0
        while not stop.wait(0 if hub else POLL_SECONDS):
            self._listen(hub, wait=True)
            if time.monotonic() > due:
                due = time.monotonic() + _INTERVAL_SECONDS
                self._publish(file, final=False)
        for _ in range(4 * len(self._parts)):  # Last words.
            self._listen(hub, wait=False)
        self._publish(file, final=True)

    def _listen(self, hub: Hub | None, *, wait: bool) -> None:
        for message, _ in hub.receive(wait=wait) if hub else ():
            for event in self._health.hear(message.stream, notes_in(message)):
                self.announce(event)

    def _publish(self, file: IO[bytes] | None, *, final: bool) -> None:
        for event in self._health.review():
            self.announce(event)
        while self._reception.events:
            self.announce(self._reception.events.popleft())
        line: dict[str, Any] = {
            "version": snapshot.METRICS_VERSION,
            "time": time.time(),
            "final": final,
        }
        line |= snapshot.figures(self._derived, self._reception)
        line |= {"nodes": self._health.table(), "events": self._unwritten}
        self._unwritten = []
        if file:
            brief = {key: value for key, value in line.items() if key not in ("links", "nodes")}
            whole = final or line["events"] or self._count % _LINKS_EVERY == 0
            try:
                file.write(msgspec.json.encode(line if whole else brief) + b"\n")
            except OSError as error:  # A full disk must not stop the radio.
                if self._count % _WARN_EVERY == 0:
                    log.warning("cannot write %s: %s", self._metrics, error.strerror)
        self._count += 1
        if self._watchers:
            line |= snapshot.pictures(self._derived, self._reception) | {
                "events": list(self._events)
            }
        for watcher in self._watchers:
            try:
                watcher(line)
            except Exception:  # Metrics and heartbeats must go on.
                log.exception("a watcher failed, and will not be called again")
                self._watchers = [other for other in self._watchers if other is not watcher]
