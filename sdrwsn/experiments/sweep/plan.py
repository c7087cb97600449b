"""A sweep's points, each checked before any work starts."""

import json
import math
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from itertools import product
from pathlib import Path
from typing import Any

from sdrwsn._digests import sha256_of
from sdrwsn._errors import InputError, InputWarning
from sdrwsn.config.flowgraph import Derived, Flowgraph
from sdrwsn.config.loading import FlowgraphLike, build, load_flowgraph
from sdrwsn.emulator.trace import load_trace
from sdrwsn.experiments.sweep.closed_forms import closed_forms
from sdrwsn.experiments.sweep.grid import MAX_POINTS, Grid, label_of, labelled
from sdrwsn.experiments.sweep.own_code import OwnCode
from sdrwsn.experiments.sweep.schemes import SCHEME, Schemes, with_scheme
from sdrwsn.experiments.sweep.symbol_rules import check_symbol_grid, check_symbol_level
from sdrwsn.scoring.merit import coherence_frames

LEVELS = ("waveform", "symbol")


@dataclass(frozen=True)
class Point:
    settings: dict[str, Any]
    flowgraph: Flowgraph
    """With `settings` applied."""
    air: str
    """The same text for points that differ in `receiver` keys alone."""
    frames_lost_together: int
    """How many frames in a row one unlucky draw can ruin."""

    @cached_property
    def theory(self) -> dict[str, float]:
        return closed_forms(Derived(self.flowgraph))


@dataclass(frozen=True)
class Plan:
    """All that decides what a batch will count."""

    first: Flowgraph
    """With the grid's first values. Points differ from it in those keys and their scheme's."""
    grid: Grid
    """With a label for each object."""
    schemes: Schemes
    """Likewise."""
    level: str
    seed: int
    batch_frames: int
    points: list[Point]
    trace_sha256: list[str]
    code_sha256: list[str]
    """Of the user's own parts."""


def make_plan(
    flowgraph: FlowgraphLike,
    grid: Grid,
    level: str,
    seed: int,
    batch_frames: int,
    schemes: Schemes | None = None,
) -> Plan:
    if level not in LEVELS:
        raise InputError(f'level must be "waveform" or "symbol", not {level!r}')
    points = []
    traces: dict[str, str] = {}
    code, labels, schemes = OwnCode(), labelled(grid), schemes or {}
    if len(schemes) * math.prod(map(len, grid.values())) > MAX_POINTS:
        raise InputError(f"with its schemes, the sweep passes the limit of {MAX_POINTS} points")
    with _first_warnings_only():
        first = load_first_point(flowgraph, {}, grid)
        if level == "symbol":
            check_symbol_grid(grid | _varied_by(schemes))
        document = first.to_dict()
        rows = zip(product(*grid.values()), product(*labels.values()), strict=True)
        for (scheme, keys), (values, names) in product(schemes.items() or [(None, {})], rows):
            named = dict(zip(grid, names, strict=True))
            settings = named if scheme is None else {SCHEME: scheme} | named
            label = f"{first.name} at {describe(settings)}" if settings else first.name
            varied = dict(zip(grid, values, strict=True))
            built = build(document, varied, first.name, label, quiet=bool(keys))
            derived = Derived(with_scheme(built, keys, label) if keys else built)
            try:
                _check_emulated(derived)
                if level == "symbol":
                    check_symbol_level(derived)
                resolved = code.fixed(_with_trace_checked(derived, batch_frames, traces))
            except InputError as error:
                raise InputError(f"{label}: {error}") from None
            air = {
                k: v for k, v in (named | label_of(keys)).items() if not k.startswith("receiver")
            }
            lost_together = frames_lost_together(derived, batch_frames)
            points.append(Point(settings, resolved, value_text(air), lost_together))
    digests = [*traces.values()], code.digests
    return Plan(first, labels, label_of(schemes), level, seed, batch_frames, points, *digests)


def _varied_by(schemes: Schemes) -> Grid:
    keys = {key: None for own in schemes.values() for key in own}
    return {key: list({repr(own.get(key)) for own in schemes.values()}) for key in keys}


def load_first_point(
    flowgraph: FlowgraphLike, overrides: Mapping[str, Any], grid: Grid
) -> Flowgraph:
    """A flowgraph need make sense only with the grid's keys set. Warnings are left to the plan."""
    for key in grid:
        if key in overrides:
            raise InputError(f"{key} is given to both --set and --vary; drop one")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", InputWarning)
        return load_flowgraph(flowgraph, {**overrides, **{k: v[0] for k, v in grid.items()}})


def describe(settings: Mapping[str, Any]) -> str:
    return ", ".join(f"{key}={value_text(value)}" for key, value in settings.items())


def value_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value, default=str, ensure_ascii=False)


def frames_lost_together(derived: Derived, batch_frames: int) -> int:
    flowgraph, channel = derived.flowgraph, derived.flowgraph.channel
    # Drawn once a batch: clocks, offsets, shadowing, and the phases with which unfaded paths add.
    may_never_lock = flowgraph.network.sync != "shared" or derived.max_cfo < derived.needed_cfo
    if may_never_lock or channel.shadowing_db or _unfaded_paths_add(derived):
        return batch_frames
    return int(min(coherence_frames(flowgraph), batch_frames))


def _unfaded_paths_add(derived: Derived) -> bool:
    fading, links = derived.flowgraph.channel.fading, derived.links.values()
    unfaded = fading == "none" or any(link.rician_k_db is not None for link in links)
    if unfaded and max(derived.flowgraph.layout.transmitters) > 1:
        return True
    several_taps = any(len(link.profile.powers) > 1 and not link.fades_as_one for link in links)
    return several_taps and fading in ("none", "trace")


def _check_emulated(derived: Derived) -> None:
    for name, spec in derived.radios.items():
        if getattr(spec, "device", "emulator") != "emulator":
            raise InputError(
                f'a sweep only emulates, but {name} has a real radio.device; set it to "emulator"'
            )
    if derived.message_inputs:
        raise InputError("a sweep sends the test pattern; set payload.messages_from = {}")
    if any(derived.flowgraph.payload.files):
        raise InputError("a sweep sends the test pattern, not files; set payload.files = []")


def _with_trace_checked(derived: Derived, batch_frames: int, digests: dict[str, str]) -> Flowgraph:
    """The flowgraph as workers get it. Any trace's digest is added to `digests`."""
    flowgraph, channel = derived.flowgraph, derived.flowgraph.channel
    rows = load_trace(derived)
    if rows is None or not channel.trace:
        return flowgraph
    path = Path(channel.trace).absolute()
    if channel.trace not in digests:
        digests[channel.trace] = sha256_of(path)
    cycle_seconds = flowgraph.layout.cycle_samples / flowgraph.radio.sample_rate_hz
    rows_per_frame = channel.trace_rate_hz * cycle_seconds if channel.trace_rate_hz else 1
    if (needed := math.ceil(len(rows) / rows_per_frame)) > batch_frames:
        message = (
            f"every batch starts channel.trace afresh, so {batch_frames} frames use only part of "
            f"{channel.trace}; --batch-frames {needed} covers it"
        )
        warnings.warn(message, InputWarning, stacklevel=2)
    return build(flowgraph.to_dict(), {"channel.trace": str(path)}, flowgraph.name, quiet=True)


@contextmanager
def _first_warnings_only() -> Iterator[None]:
    """One warning of each kind, where every point of a grid would give its own."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", InputWarning)
        yield
    kinds = {(warning.filename, warning.lineno): warning for warning in reversed(caught)}
    for warning in kinds.values():
        warnings.warn(warning.message, stacklevel=5)
