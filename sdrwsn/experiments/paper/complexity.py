"""Figure 4 and Table II, beside the CPU time that the estimators take here."""

import platform
import time
from collections.abc import Sequence

import numpy as np

from sdrwsn._types import Array
from sdrwsn.experiments.paper.contenders import (
    BEACON_VARYING,
    NUM_SYMBOLS,
    PAPER_RLS,
    SM_NLMS_VARYING,
    Contender,
    family,
)
from sdrwsn.experiments.paper.model import NUM_INPUTS, NUM_OUTPUTS, Assumptions, draw_packet
from sdrwsn.experiments.paper.results import (
    SUBSTANTIALLY_LESS,
    Chart,
    Check,
    Panel,
    Section,
    Series,
    Table,
    check,
    claim,
)
from sdrwsn.experiments.paper.statistics import Estimate
from sdrwsn.experiments.paper.workers import Workers
from sdrwsn.theory.operations import operation_counts

_NUM_PACKETS = 400
_SIZES = range(1, 21)
_PLOTTED_RATES = (0.9, 0.5, 0.1)
_JUDGED_BOUND = 0.8
_LINE_UPS = {
    "SM-NLMS": (Contender("NLMS", 0.2), *family("SM-NLMS", 0.5, 0.8, 1.1), SM_NLMS_VARYING),
    "BEACON": (PAPER_RLS, *family("BEACON", 0.6, 0.8), BEACON_VARYING),
}
_COLUMNS = (
    "estimator",
    "update rate",
    "multiplications",
    "additions",
    "divisions",
    "multiplications, share of baseline",
    "CPU ns",
    "CPU time, share of baseline",
)


def complexity(workers: Workers) -> Section:
    # Timed in this process while the workers rest. It also fills the kernel cache for them.
    labels = workers.labels(_NUM_PACKETS)
    rows: list[tuple[str | float, ...]] = []
    checks, panels = [], []
    for name, line_up in _LINE_UPS.items():
        draws = np.array([_time(label, line_up, NUM_SYMBOLS[name]) for label in labels])
        rates, nanoseconds = draws[..., 0], draws[1:, :, 1].mean(axis=0)  # The first may compile.
        baseline = line_up[0].family
        for contender, rate, cost in zip(line_up, rates.mean(axis=0), nanoseconds, strict=True):
            counts = operation_counts(contender.family.lower(), NUM_OUTPUTS, NUM_INPUTS, rate)
            share = counts.multiplications / _multiplications(baseline)
            timing = float(cost), float(cost / nanoseconds[0])
            rows.append((str(contender), float(rate), *counts, share, *timing))
        judged = Contender(name, _JUDGED_BOUND)
        checks.append(_saving(judged, baseline, rates[:, line_up.index(judged)]))
        panels.append(_panel(name, baseline))
    title = "Figure 4. Multiplications against the size of the channel matrix"
    return Section(
        "Complexity",
        "The counts are the paper's Table II. The table evaluates them for the 9 x 10 channel at "
        f"the update rates of {len(labels)} packets, and times the estimators on those packets, "
        f"in complex128 on one core of this {platform.machine()} machine. The times vary from run "
        "to run, so no verdict rests on them.",
        [claim("complexity", "SM-NLMS and BEACON multiply much less than NLMS and RLS.", *checks)],
        [Chart("figure-04", title, "matrix size, M = N", "multiplications per symbol", panels)],
        [Table("cpu-time", "Operations and measured CPU time, per symbol", _COLUMNS, rows)],
    )


def _time(label: str, line_up: Sequence[Contender], num_symbols: int) -> Array:
    """(contenders, 2): the update rate, and CPU nanoseconds per symbol."""
    packet = draw_packet(label, Assumptions(), num_symbols)
    rows = []
    for contender in (line_up[0], *line_up):  # The first pass only warms the processor's caches.
        estimator = contender.build(packet, Assumptions())
        start = time.thread_time_ns()
        estimator.update(packet.sent, packet.received)
        rows.append((estimator.update_rate, (time.thread_time_ns() - start) / num_symbols))
    return np.array(rows[1:])


def _multiplications(
    name: str, rate: float = 1.0, shape: tuple[int, int] = (NUM_OUTPUTS, NUM_INPUTS)
) -> float:
    return operation_counts(name.lower(), *shape, rate).multiplications


def _saving(contender: Contender, baseline: str, rates: Array) -> Check:
    counts = np.array([_multiplications(contender.family, rate) for rate in rates])
    share = Estimate.mean(counts / _multiplications(baseline))
    return check(f"{contender}: share of {baseline}'s count", share, high=SUBSTANTIALLY_LESS)


def _panel(name: str, baseline: str) -> Panel:
    def counts(counted: str, rate: float) -> list[float]:
        return [_multiplications(counted, rate, (size, size)) for size in _SIZES]

    selective = [Series.of(name, _SIZES, counts(name, p), update_rate=p) for p in _PLOTTED_RATES]
    return Panel([*selective, Series.of(baseline, _SIZES, counts(baseline, 1), dashed=True)])
