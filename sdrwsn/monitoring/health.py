"""Which parts are alive, judged from their heartbeats."""

import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

_SILENT_SECONDS = 2.0  # Eight heartbeats, so that a few late ones raise no alarm.
_STALLED_SECONDS = 3.0  # As long as a radio may give no samples.
_MOST_FIGURES = 32
_COUNTERS = (
    *("samples", "bursts", "late_bursts", "gaps", "lost_samples", "relocks", "radio_faults"),
    *("late", "rejected_messages", "lost_in_transit"),
)
_TROUBLES = {
    "absent": "{} has not joined",
    "stalled": "{} is alive, but gets no samples",
    "silent": "{} is silent; the network goes on without it",
}


@dataclass
class _Part:
    state: str = "absent"
    since: float = field(default_factory=time.time)
    boot: object = None
    restarts: int = 0
    heard_at: float = 0.0
    moved_at: float = 0.0
    figures: dict[str, Any] = field(default_factory=dict)
    earlier: dict[str, Any] = field(default_factory=dict)
    """Its counters from before its last restart."""

    def totals(self, name: str) -> dict[str, Any]:
        totals = {key: _sum(self.earlier.get(key), self.figures.get(key)) for key in _COUNTERS}
        if name == "emulator":  # Its samples are the time, which it carries on by itself.
            totals["samples"] = self.figures.get("samples", self.earlier.get("samples"))
        return {key: total for key, total in totals.items() if total is not None}


class Health:
    """A part is absent, up, stalled (alive, but getting no samples), silent or finished.

    `hear` and `review` give a sentence for each change. `memory` is an earlier one's `remember`.
    """

    def __init__(self, names: Sequence[str], memory: Mapping[str, Any] | None = None) -> None:
        self._parts = {name: _Part(**(memory or {}).get(name, {})) for name in names}

    def hear(self, name: str, notes: dict[str, Any]) -> Iterator[str]:
        part, now = self._parts[name], time.monotonic()
        figures = notes.get("figures")
        if not isinstance(figures, dict) or len(figures) > _MOST_FIGURES:
            return
        fresh = notes.get("boot") != part.boot
        if fresh or part.state == "absent" or figures.get("samples") != part.figures.get("samples"):
            part.moved_at = now
        if fresh and part.boot is not None:
            part.restarts += 1
            part.earlier = part.totals(name)
            yield f"{name} has restarted"
        part.boot, part.heard_at, part.figures = notes.get("boot"), now, figures
        stalled = now > part.moved_at + _STALLED_SECONDS
        yield from self._become(
            name, "finished" if notes.get("finished") else "stalled" if stalled else "up"
        )

    def review(self) -> Iterator[str]:
        for name, part in self._parts.items():
            if (
                part.state in ("up", "stalled")
                and time.monotonic() > part.heard_at + _SILENT_SECONDS
            ):
                yield from self._become(name, "silent")

    def table(self) -> list[dict[str, Any]]:
        return [
            part.figures
            | part.totals(name)
            | {"name": name, "state": part.state, "since": part.since, "restarts": part.restarts}
            for name, part in self._parts.items()
        ]

    def problems(self) -> Iterator[tuple[float, str]]:
        for name, part in self._parts.items():
            if part.state in _TROUBLES:
                yield part.since, _TROUBLES[part.state].format(name)

    def remember(self) -> dict[str, Any]:
        keys = ("boot", "restarts", "figures", "earlier")
        return {name: {key: getattr(p, key) for key in keys} for name, p in self._parts.items()}

    def _become(self, name: str, state: str) -> Iterator[str]:
        part = self._parts[name]
        if state != part.state:
            back = "{} is up" if part.state == "absent" else "{} is back"
            yield (_TROUBLES | {"up": back, "finished": "{} has finished"})[state].format(name)
            began = {"silent": part.heard_at, "stalled": part.moved_at}.get(state, time.monotonic())
            part.state, part.since = state, time.time() - (time.monotonic() - began)


def _sum(earlier: Any, now: Any) -> Any:
    """Of two counts, or two tables of counts. A peer may have sent anything."""
    if isinstance(earlier, dict) and isinstance(now, dict):
        keys = [*earlier | now][: max(len(now), _MOST_FIGURES)]
        return {key: _sum(earlier.get(key), now.get(key)) for key in keys}
    if isinstance(earlier, int) and isinstance(now, int):
        return earlier + now
    return earlier if now is None else now
