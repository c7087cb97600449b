"""Which parts are alive, judged from their heartbeats."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

_SILENT_SECONDS = 2.0  # Eight heartbeats, so that a few late ones raise no alarm.
_STALLED_SECONDS = 3.0  # As long as a radio may give no samples.
_MOST_FIGURES = 32


@dataclass
class _Part:
    state: str = "absent"
    boot: object = None
    restarts: int = 0
    heard_at: float = 0.0
    moved_at: float = 0.0
    figures: dict[str, Any] = field(default_factory=dict)


class Health:
    """A part is absent, up, stalled (alive, but getting no samples), silent or finished.

    Both methods give a sentence for each change.
    """

    def __init__(self, names: Sequence[str]) -> None:
        self._parts = {name: _Part() for name in names}

    def hear(self, name: str, notes: dict[str, Any]) -> Iterator[str]:
        part, now = self._parts[name], time.monotonic()
        figures = notes.get("figures")
        if not isinstance(figures, dict) or len(figures) > _MOST_FIGURES:
            return
        fresh = notes.get("boot") != part.boot
        if fresh or figures.get("samples") != part.figures.get("samples"):
            part.moved_at = now
        if fresh and part.boot is not None:
            part.restarts += 1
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
            part.figures | {"name": name, "state": part.state, "restarts": part.restarts}
            for name, part in self._parts.items()
        ]

    def _become(self, name: str, state: str) -> Iterator[str]:
        part = self._parts[name]
        if state != part.state:
            yield {
                "up": f"{name} is up" if part.state == "absent" else f"{name} is back",
                "stalled": f"{name} is alive, but gets no samples",
                "silent": f"{name} is silent; the network goes on without it",
                "finished": f"{name} has finished",
            }[state]
            part.state = state
