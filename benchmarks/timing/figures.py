"""A measured figure, its target, and its row in the table."""

import operator
from dataclasses import dataclass
from typing import Literal

HEADER = "| Figure | Measured from | Value | Target | Verdict |\n|---|---|---|---|---|"

_RELATIONS = {"at least": operator.ge, "above": operator.gt, "at most": operator.le}


class CannotMeasureError(Exception):
    """A peer is missing, or a contender's output is wrong and its speed means nothing."""


def require(condition: object, otherwise: str) -> None:
    if not condition:
        raise CannotMeasureError(otherwise)


@dataclass(frozen=True)
class Figure:
    name: str
    basis: str
    value: float
    unit: str
    relation: Literal["at least", "above", "at most"] = "at least"
    target: float | None = None

    @property
    def met(self) -> bool:
        return self.target is None or _RELATIONS[self.relation](self.value, self.target)

    def row(self) -> str:
        target = verdict = ""
        if self.target is not None:
            target = f"{self.relation} {rounded(self.target)} {self.unit}"
            verdict = "met" if self.met else "MISSED"
        value = f"{rounded(self.value)} {self.unit}"
        return f"| {self.name} | {self.basis} | {value} | {target} | {verdict} |"


def rounded(value: float) -> str:
    return f"{value:.3g}" if value < 999 else f"{value:.0f}"
