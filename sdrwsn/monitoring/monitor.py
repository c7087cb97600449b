"""Watching a network from beside its receiver: heartbeats in, metrics and snapshots out."""

import threading
import time
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any, TypeAlias

import numpy as np

from sdrwsn.config.flowgraph import Derived
from sdrwsn.monitoring import snapshot
from sdrwsn.monitoring.freshness import STALE_SECONDS
from sdrwsn.monitoring.health import Health
from sdrwsn.monitoring.metrics_file import MetricsFile
from sdrwsn.scoring.reception import Reception
from sdrwsn.stream.peers import Endpoint, Hub, log, notes_in
from sdrwsn.stream.tasks import POLL_SECONDS

Watcher: TypeAlias = Callable[[dict[str, Any]], object]

_INTERVAL_SECONDS = 0.5  # Also the most of its count that a restarted receiver loses.
_EVENTS_SHOWN = 50
# A source is in trouble once it has lost this many frames in a row, over this long. A fade is less.
_DROUGHT_FRAMES, _DROUGHT_SECONDS = 20, 10.0


class Monitor:
    """Works on a thread of its own and only reads the receiver's state, so it never holds it up.

    `parts` are the names expected to beat at `endpoint`. Counts and events carry on from `earlier`,
    the last snapshot before a restart.
    """

    def __init__(
        self,
        derived: Derived,
        reception: Reception,
        *,
        metrics: MetricsFile | None,
        watchers: Sequence[Watcher],
        endpoint: Endpoint | None = None,
        parts: Sequence[str] = (),
        earlier: Mapping[str, Any] | None = None,
    ) -> None:
        self._derived, self._reception = derived, reception
        self._metrics, self._watchers = metrics, watchers
        self._endpoint, self._parts, self._earlier = endpoint, parts, earlier or {}
        self.health = Health(parts, self._earlier.get("health"))
        self._events = deque(self._earlier.get("events", ()), maxlen=_EVENTS_SHOWN)
        self._unwritten: list[str] = []
        self._cut_short = True
        self._last_delivery: dict[str, tuple[float, dict[str, Any]]] = {}

    def announce(self, event: str) -> None:
        log.info("%s", event)
        self._note(event)

    @contextmanager
    def running(self) -> Iterator[None]:
        with ExitStack() as stack:
            hub = self._endpoint and Hub(self._endpoint, self._parts, np.zeros(0))
            if hub:
                stack.callback(hub.close)
            stop = threading.Event()
            thread = threading.Thread(target=self._work, args=(hub, stop), daemon=True)
            thread.start()
            stack.callback(thread.join)
            stack.callback(stop.set)
            yield
            self._cut_short = False

    def _note(self, event: str) -> None:
        self._events.append({"time": time.time(), "text": event})
        self._unwritten.append(event)

    def _work(self, hub: Hub | None, stop: threading.Event) -> None:
        due = 0.0
        while not stop.wait(0 if hub else POLL_SECONDS):
            self._listen(hub, wait=True)
            if time.monotonic() > due:
                due = time.monotonic() + _INTERVAL_SECONDS
                self._publish(final=False)
        for _ in range(4 * len(self._parts)):  # Last words.
            self._listen(hub, wait=False)
        self._publish(final=True)

    def _listen(self, hub: Hub | None, *, wait: bool) -> None:
        for message, _ in hub.receive(wait=wait) if hub else ():
            for event in self.health.hear(message.stream, notes_in(message)):
                self.announce(event)

    def _publish(self, *, final: bool) -> None:
        reception = self._reception
        for event in self.health.review():
            self.announce(event)
        while reception.events:
            self.announce(reception.events.popleft())
        while reception.outages.news:
            self._note(reception.outages.news.popleft())
        receiving, progress_time = reception.counter.received > 0, reception.progress_time
        if not receiving:  # A restart makes the figures no fresher.
            progress_time = self._earlier.get("progress_time", progress_time)
        line: dict[str, Any] = {
            "version": snapshot.METRICS_VERSION,
            "time": time.time(),
            "progress_time": progress_time,
            "final": final,
            "cut_short": final and self._cut_short,
            "receiving": receiving,
        }
        line |= snapshot.carried_on(snapshot.figures(self._derived, reception), self._earlier)
        line["problems"] = [
            {"since": at, "text": text} for at, text in sorted(self._problems(line))
        ]
        line |= {"nodes": self.health.table(), "events": self._unwritten}
        self._unwritten = []
        if self._metrics:
            self._metrics.write(line, reception.outages)
        if self._watchers:
            line |= snapshot.pictures(self._derived, reception) | {"events": list(self._events)}
        for watcher in self._watchers:
            try:
                watcher(line)
            except Exception:  # Metrics and heartbeats must go on.
                log.exception("a watcher failed, and will not be called again")
                self._watchers = [other for other in self._watchers if other is not watcher]

    def _problems(self, line: dict[str, Any]) -> Iterator[tuple[float, str]]:
        """What is wrong now, each after the time at which it began."""
        outages, now = self._reception.outages, line["time"]
        if line["final"]:
            yield from outages.losses.copy().values()
            return
        yield from [*outages.current.copy().values(), *self._reception.lasting_losses()]
        yield from self.health.problems()
        if now > line["progress_time"] + STALE_SECONDS:
            yield line["progress_time"], "the receiver gets no samples, or is stuck"
        for source in line["sources"]:
            since, then = self._last_delivery.setdefault(source["name"], (now, source))
            if source["frames_ok"] > then["frames_ok"]:
                self._last_delivery[source["name"]] = now, source
            elif (
                now > since + _DROUGHT_SECONDS
                and source["frames_lost"] >= then["frames_lost"] + _DROUGHT_FRAMES
            ):
                yield since, f"every frame of {source['name']} is being lost"
