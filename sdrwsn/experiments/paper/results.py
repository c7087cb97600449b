"""What the experiments hand to the report, and the rule that turns measurements into verdicts."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, TypeAlias, get_args

from sdrwsn.experiments.paper.statistics import Estimate

FORMAT_VERSION = 1

# Wide, since one report makes dozens of checks, and at two some would go wrong by chance.
MARGIN_STANDARD_ERRORS = 3.0
# The paper compares in words; these are the numbers that the words are held to.
SIMILAR_DB = 1.0
SIMILAR_RATE = 0.03
SUBSTANTIALLY_LESS = 0.8

Verdict: TypeAlias = Literal["holds", "undecided", "does not hold"]
VERDICTS: tuple[Verdict, ...] = get_args(Verdict)


@dataclass(frozen=True)
class Check:
    """A measured `quantity`, which the claim needs to lie from `low` to `high`."""

    quantity: str
    value: float
    standard_error: float
    low: float | None
    high: float | None
    verdict: Verdict

    @property
    def room(self) -> float:
        """How far inside its range the value lies; negative if outside."""
        return _room(self.value, self.low, self.high)


def check(
    quantity: str, estimate: Estimate, low: float | None = None, high: float | None = None
) -> Check:
    """Undecided unless the whole margin of sampling error lies inside, or outside, the range."""
    margin = MARGIN_STANDARD_ERRORS * estimate.standard_error
    room = _room(estimate.value, low, high)
    verdict: Verdict = "undecided"
    if room >= margin:
        verdict = "holds"
    elif room < -margin:
        verdict = "does not hold"
    return Check(quantity, estimate.value, estimate.standard_error, low, high, verdict)


def _room(value: float, low: float | None, high: float | None) -> float:
    return min(math.inf if low is None else value - low, math.inf if high is None else high - value)


def worst(checks: Iterable[Check]) -> Check:
    """The check that speaks most against its claim."""
    return min(checks, key=lambda c: (VERDICTS[::-1].index(c.verdict), c.room))


def check_steps(quantity: str, values: Mapping[str, Estimate], *, rising: bool) -> Check:
    """The worst of the steps from each of `values` to the next."""
    limits = (0, None) if rising else (None, 0)
    return worst(
        check(f"{quantity}, worst step: {a} to {b}", values[b] - values[a], *limits)
        for a, b in pairwise(values)
    )


def check_rate(quantity: str, rate: Estimate, printed: float) -> Check:
    limits = (round(printed + sign * SIMILAR_RATE, 4) for sign in (-1, 1))
    return check(f"{quantity} (paper: {printed})", rate, *limits)


@dataclass(frozen=True)
class Claim:
    key: str
    statement: str
    checks: Sequence[Check]
    verdict: Verdict


def claim(key: str, statement: str, *checks: Check) -> Claim:
    """A claim is as good as its worst check."""
    return Claim(key, statement, checks, worst(checks).verdict)


@dataclass(frozen=True)
class Series:
    label: str
    x: Sequence[float]
    y: Sequence[float]
    standard_error: Sequence[float]
    update_rate: float | None
    dashed: bool

    @classmethod
    def of(
        cls,
        label: str,
        x: Iterable[float],
        points: Iterable[Estimate | float],
        *,
        update_rate: float | None = None,
        dashed: bool = False,
    ) -> "Series":
        estimates = [p if isinstance(p, Estimate) else Estimate.exact(float(p)) for p in points]
        y, errors = [e.value for e in estimates], [e.standard_error for e in estimates]
        return cls(label, [float(value) for value in x], y, errors, update_rate, dashed)


@dataclass(frozen=True)
class Panel:
    series: Sequence[Series]
    title: str = ""


@dataclass(frozen=True)
class Chart:
    name: str
    """The stem of its files."""
    title: str
    x_label: str
    y_label: str
    panels: Sequence[Panel]
    logarithmic: bool = False


@dataclass(frozen=True)
class Table:
    name: str
    title: str
    columns: Sequence[str]
    rows: Sequence[Sequence[str | float | Check]]


@dataclass(frozen=True)
class Section:
    title: str
    method: str
    claims: Sequence[Claim] = ()
    charts: Sequence[Chart] = ()
    tables: Sequence[Table] = ()
    findings: Sequence[str] = ()


@dataclass(frozen=True)
class Results:
    seed: int
    quick: bool
    model: str
    sections: Sequence[Section]

    @property
    def claims(self) -> list[Claim]:
        return [entry for section in self.sections for entry in section.claims]
