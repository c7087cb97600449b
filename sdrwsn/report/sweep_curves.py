"""Which of a sweep's points a plot shows, as which curves, and what it calls them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sdrwsn._checks import check_number
from sdrwsn._errors import InputError
from sdrwsn._text import suggestion
from sdrwsn.experiments.sweep.grid import check_grid
from sdrwsn.experiments.sweep.plan import value_text
from sdrwsn.experiments.sweep.result import PointResult, SweepResult
from sdrwsn.report.sweep_summary import one_line, title

COLUMN_MM = 88.0  # IEEE's is 88.9, and Elsevier's 90.
MAX_CURVES = 12
_OVERVIEW_MM, _OVERVIEW = 240.0, ("ber", "fer", "update_rate")


class Axis(NamedTuple):
    label: str
    logarithmic: bool
    unknown_because: str
    scale: float = 1.0


_OLD = "release 0.1.0 did not count it"
AXES = {
    "ber": Axis("Bit error rate", True, ""),
    "fer": Axis("Frame error rate", True, ""),
    "outage": Axis("Outage probability", True, _OLD),
    "goodput_bps": Axis("Goodput (kbit/s)", False, _OLD, 1e-3),
    "energy_per_bit": Axis("Energy per delivered bit\n(symbols at 0 dB)", True, _OLD),
    "nmse": Axis(
        "Channel NMSE", True, f"it needs the true channel and a detected frame, and {_OLD}"
    ),
    "update_rate": Axis("Updates per symbol", False, "no frame was detected"),
    "operations_per_symbol": Axis(
        "Operations per symbol", False, f"only the paper's estimators have a count, and {_OLD}"
    ),
}
_KEY_LABELS = {
    "channel.snr_db": ("SNR", "dB"),
    "channel.doppler": ("Doppler shift", "cycles per symbol"),
    "channel.source_cfo": ("Carrier offset", "cycles per symbol"),
    "channel.rician_k_db": ("Rician K", "dB"),
    "receiver.outage_sinr_db": ("Outage threshold", "dB"),
    "network.total_power_db": ("Total transmit power", "dB"),
}
_UNITS = {
    "db": "dB",
    "dbfs": "dBFS",
    "dbm": "dBm",
    "hz": "Hz",
    "s": "s",
    "m": "m",
    "deg": "degrees",
}


class Curve(NamedTuple):
    label: str
    points: list[PointResult]


@dataclass(frozen=True)
class View:
    figures: list[str]
    """One for each panel."""
    x: str | None
    x_label: str
    curves: list[Curve]
    width_mm: float
    theory: bool
    title: str = ""
    options: dict[str, Any] = field(default_factory=dict)
    """Those of `sdrwsn plot` that give this view."""

    @property
    def points(self) -> list[PointResult]:
        return [point for curve in self.curves for point in curve.points]

    @property
    def is_numeric(self) -> bool:
        return self.x is not None and _is_numeric(self.points, self.x)


def choose_curves(
    result: SweepResult,
    y: str | Sequence[str] | None,
    x: str | None,
    where: Mapping[str, Iterable[Any]] | None,
    x_label: str | None,
    legend: Sequence[str] | None,
    width_mm: float | None,
    theory: bool,
) -> View:
    """With no `y` it is an overview, which makes do with any sweep."""
    chosen = check_grid(where or {})
    points = _chosen_points(result.points, chosen)
    keys = list(points[0].settings)
    varied = [key for key in keys if len(_split(points, [key])) > 1]
    if x is None:
        x = next((key for key in varied if _is_numeric(points, key)), [*varied, *keys, None][0])
    elif x not in keys:
        raise InputError(_no_such_key("--x", x, keys))
    others = [key for key in varied if key != x]
    curves = [Curve(_curve_label(own[0], others), own) for own in _split(points, others)]

    heading = "" if y else f"{title(result)}; bars are 95% intervals"
    if len(curves) > MAX_CURVES and y:
        raise InputError(
            f"{', '.join(others)} would give {len(curves)} curves, and {MAX_CURVES} can be told "
            "apart; choose some with --where"
        )
    if len(curves) > MAX_CURVES:
        heading += f"\n{MAX_CURVES} of {len(curves)} curves; `sdrwsn plot --where` draws others"
        curves = curves[:MAX_CURVES]
    if legend:
        if isinstance(legend, str) or len(legend) != len(curves):
            names = "; ".join(curve.label or "the only one" for curve in curves)
            raise InputError(f"give a --legend for each of the {len(curves)} curve(s): {names}")
        curves = [Curve(one_line(name), c.points) for name, c in zip(legend, curves, strict=True)]

    figures = _figures(y, points) if y else list(_OVERVIEW)
    usual_mm = COLUMN_MM if y else _OVERVIEW_MM
    width = check_number("width_mm", usual_mm if width_mm is None else width_mm, 60, 400)
    options = {"y": figures, "x": x, "where": [_as_option(k, v) for k, v in chosen.items()]}
    named = {"x-label": x_label, "legend": legend, "width-mm": width_mm, "no-theory": not theory}
    label = _axis_label(x or "") if x_label is None else one_line(x_label)
    return View(figures, x, label, curves, width, theory, heading, options | named)


def _figures(y: str | Sequence[str], points: list[PointResult]) -> list[str]:
    figures = []
    for given in [y] if isinstance(y, str) else y:
        for word in str(given).split(","):
            # The first word will do: "goodput", "energy", "operations".
            word = word.strip().lower().replace("-", "_")
            name = next((name for name in AXES if f"{name}_".startswith(f"{word}_")), None)
            if name is None:
                raise InputError(f"--y: {word!r} is no figure of merit; {suggestion(word, AXES)}")
            if all(getattr(point, f"{name}_low") is None for point in points):
                raise InputError(f"no point of this sweep has {name}: {AXES[name].unknown_because}")
            figures.append(name)
    return list(dict.fromkeys(figures))


def _chosen_points(points: list[PointResult], where: Mapping[str, list[Any]]) -> list[PointResult]:
    for key, wanted in where.items():
        if key not in points[0].settings:
            raise InputError(_no_such_key("--where", key, list(points[0].settings)))
        values = [own[0].settings[key] for own in _split(points, [key])]
        for value in wanted:
            if not any(_is_same(value, known) for known in values):
                known = ", ".join(map(value_text, values))
                raise InputError(f"--where: no point has {key}={value_text(value)}; it has {known}")
        points = [p for p in points if any(_is_same(value, p.settings[key]) for value in wanted)]
    return points


def _is_same(value: Any, known: Any) -> bool:
    """A scheme may be named 2, which the command line reads as a number."""
    return bool(value == known or value_text(value) == known)


def _no_such_key(option: str, key: str, keys: list[str]) -> str:
    remedy = suggestion(str(key), keys) if keys else "it has one point"
    return f"{option}: this sweep did not vary {key}; {remedy}"


def _split(points: Iterable[PointResult], keys: Sequence[str]) -> list[list[PointResult]]:
    """The points that agree on `keys`, in order of first appearance."""
    groups: dict[str, list[PointResult]] = {}
    for point in points:
        groups.setdefault(value_text([point.settings[key] for key in keys]), []).append(point)
    return list(groups.values())


def _is_numeric(points: Iterable[PointResult], key: str) -> bool:
    """A node's id is a name, though it is written as a number."""
    return not key.endswith("_id") and all(type(p.settings[key]) in (int, float) for p in points)


def _name_and_unit(key: str) -> tuple[str, str]:
    if key in _KEY_LABELS:
        return _KEY_LABELS[key]
    *tables, last = one_line(key).split(".")
    *words, ending = last.split("_")
    unit = _UNITS.get(ending, "") if words else ""
    node = tables[1:2] if tables[:1] == ["nodes"] else []
    name = " ".join([*node, *words, *([] if unit else [ending])])
    return name[:1].upper() + name[1:], unit


def _axis_label(key: str) -> str:
    name, unit = _name_and_unit(key)
    return f"{name} ({unit})" if unit else name


def _curve_label(point: PointResult, keys: Sequence[str]) -> str:
    """A word, such as an estimator's name, speaks for itself. A number needs its key."""
    parts = []
    for key in keys:
        value, (name, unit) = point.settings[key], _name_and_unit(key)
        short_unit = f" {unit}" if unit and " " not in unit else ""
        text = one_line(value)
        parts.append(text if isinstance(value, str | dict) else f"{name} {text}{short_unit}")
    return ", ".join(parts)


def _as_option(key: str, values: list[Any]) -> str:
    return f"{key}={','.join(map(_toml, values))}"


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{" + ",".join(f"{_toml(k)}={_toml(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return f"[{','.join(map(_toml, value))}]"
    return value_text([value])[1:-1]
