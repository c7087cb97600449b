"""A map of the nodes at their true positions, seen from above."""

import math
from collections import defaultdict

from matplotlib.axes import Axes

from sdrwsn.scoring.result import Result

_MARKERS = {"source": ("o", "C0"), "relay": ("^", "C1"), "destination": ("s", "C2")}
_MOST_NAMED = 12  # More names would cover each other.
_CROWDED = 0.25  # Of the site's size: about the length of a name.
# As on the live page: from this SNR in dB, a link has this line.
_LINES = ((7, "solid"), (0, "dashed"), (-math.inf, "dotted"))


def draw_site(axes: Axes, result: Result) -> None:
    """With the links that the destination heard."""
    places = {name: tuple(at[:2]) for name, at in result.positions_m.items()}
    for link in result.links:
        if link.snr_db is not None and {link.sender, link.listener} <= places.keys():
            line = next(line for least_db, line in _LINES if link.snr_db >= least_db)
            ends = zip(places[link.sender], places[link.listener], strict=True)
            axes.plot(*ends, linestyle=line, color="0.6", linewidth=0.8)
    for role, (marker, colour) in _MARKERS.items():
        if own := [at for name, at in places.items() if name.startswith(role)]:
            axes.plot(*zip(*own, strict=True), marker, color=colour, label=role)
    together = defaultdict(list)
    for name, at in places.items():
        together[at].append(name)
    if len(together) > _MOST_NAMED:
        axes.legend(fontsize="small")
    else:
        _name_places(axes, together)
    axes.margins(0.22)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set(title="Positions, and the links heard", xlabel="x, m", ylabel="y, m")
    axes.grid(alpha=0.3)


def _name_places(axes: Axes, together: dict[tuple[float, ...], list[str]]) -> None:
    """A name stands above its node, or below it if another node is just above."""
    reach = _CROWDED * max(math.dist(a, b) for a in together for b in together)
    for at, (first, *others) in together.items():
        crowded = any(math.dist(at, o) < reach and o[::-1] > at[::-1] for o in together)
        name = f"{first}, ..." if others else first
        axes.annotate(
            "destination" if first.startswith("destination") else name,
            (at[0], at[1]),
            xytext=(0, -13 if crowded else 6),
            textcoords="offset points",
            horizontalalignment="center",
            fontsize="small",
        )
