"""Putting what was found into words, and its remedy into options."""

import json
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from sdrwsn.scoring.result import Diagnosis

_FLAGS = {
    "datatype": "--format",
    "sample_rate": "--rate",
    "channels": "--channels",
    "channel_order": "--channel-order",
    "offset_hz": "--offset",
    "flowgraph": "--flowgraph",
}


@dataclass
class Finding:
    """`remedy` has arguments of `open_iq`, `replay` or `load_flowgraph`; `advice` what none can."""

    cause: str
    text: str
    figures: dict[str, float] = field(default_factory=dict)
    remedy: dict[str, Any] = field(default_factory=dict)
    advice: str = ""


def merged_remedy(findings: Sequence[Finding]) -> dict[str, Any]:
    remedy = {key: value for each in findings for key, value in each.remedy.items()}
    overrides = {k: v for each in findings for k, v in each.remedy.get("overrides", {}).items()}
    return remedy | {"overrides": overrides} if overrides else remedy


def options_of(remedy: dict[str, Any]) -> list[str]:
    words = []
    for key, value in remedy.items():
        if key == "overrides":
            for name, item in value.items():
                text = item if isinstance(item, str) else json.dumps(item, separators=(",", ":"))
                words += ["--set", f"{name}={text}"]
        elif isinstance(value, bool):
            words.append(f"--{'' if value else 'no-'}{key.replace('_', '-')}")
        else:
            words += [_FLAGS[key], f"{value:.12g}" if isinstance(value, float) else str(value)]
    return words


def sentences(findings: Sequence[Finding]) -> str:
    text = ". Also, ".join(each.text for each in findings)
    options = options_of(merged_remedy(findings))
    steps = [each.advice for each in findings if each.advice]
    steps += [f"pass {shlex.join(options)}"] if options else []
    advice = ", and ".join(steps)
    return f"{text}. {advice[0].upper()}{advice[1:]}" if advice else text


def diagnosis_of(findings: Sequence[Finding], frames_ok: int | None = None) -> Diagnosis:
    """The first is the cause. `frames_ok` were delivered when all their remedies were tried."""
    remedy = merged_remedy(findings)
    proof = f" (tried on an excerpt: it works, and delivers {frames_ok} frame(s))"
    return Diagnosis(
        cause=findings[0].cause,
        message=sentences(findings) + (proof if frames_ok else ""),
        figures={key: float(value) for each in findings for key, value in each.figures.items()},
        options=options_of(remedy),
        remedy=remedy,
        verified=bool(frames_ok),
    )


def hertz(value: float, unit: str = "Hz", digits: int = 6) -> str:
    for scale, prefix in ((1e9, "G"), (1e6, "M"), (1e3, "k")):
        if abs(value) >= scale:
            return f"{value / scale:.{digits}g} {prefix}{unit}"
    return f"{value:.{digits}g} {unit}"


def roundest(value: float, tolerance: float) -> float:
    """The number of fewest digits within `tolerance` of `value`."""
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 16))
    return next((each for each in rounded if abs(each - value) <= tolerance), value)
