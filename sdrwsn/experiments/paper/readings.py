"""Whether another reading of what the paper leaves unsaid would bring more of its claims home."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from sdrwsn.experiments.paper import convergence
from sdrwsn.experiments.paper.contenders import (
    NUM_SYMBOLS,
    PAPER_BEACONS,
    PAPER_RLS,
    SM_NLMS_VARYING,
    Contender,
    Curves,
    settled_stops,
)
from sdrwsn.experiments.paper.model import NUM_TRAINING, Assumptions
from sdrwsn.experiments.paper.results import Check, Claim, Section, Table
from sdrwsn.experiments.paper.workers import Workers

# Fewer than in the figures, since every reading, and every step of its fit, runs them again.
_NUM_PACKETS = 300
_NUM_FITTING_PACKETS = 150
# These narrow the range to about 1% of the variance.
_FITTING_HALVINGS = 9
_VARIANCE_RANGE = (0.01, 4.0)
_FITTED, _FITTED_RATE = (
    Contender("BEACON", 0.6),
    convergence.PRINTED_RATES[Contender("BEACON", 0.6)],
)


class Reading(NamedTuple):
    name: str
    assumed: Assumptions
    refit: bool = False
    """Whether the link variance is fitted anew, to the paper's update rate for BEACON at 0.6."""
    slows_rls: bool = False


_READINGS = (
    Reading("As in the figures", Assumptions()),
    Reading("Link variance fitted to this run", Assumptions(), refit=True),
    Reading("Unit links, noise variance 0.1", Assumptions(link_variance=1, noise="transmit")),
    Reading("Noise 5 dB weaker", Assumptions(snr_db=15)),
    Reading("One noise variance for all packets", Assumptions(noise="average"), refit=True),
    Reading(
        "Rate over the data symbols only", Assumptions(rate_from_symbol=NUM_TRAINING), refit=True
    ),
    Reading("Bound on the squared norm", Assumptions(bound_on_square=True), refit=True),
    Reading("Eq. 38 with the spectral norm", Assumptions(norm="spectral")),
    Reading("Eq. 38 with the power per output", Assumptions(norm="per output")),
    Reading("Varying bound starts at 0", Assumptions(initial_bound=0)),
    Reading("Varying bound starts at 2", Assumptions(initial_bound=2)),
    Reading("Regressors as forwarded, with noise", Assumptions(regressors="forwarded"), refit=True),
    Reading(
        "The same, one noise variance",
        Assumptions(regressors="forwarded", noise="average"),
        refit=True,
    ),
    Reading(
        "The same, unit links into the relays",
        Assumptions(regressors="forwarded", noise="average", upstream_variance=1),
        refit=True,
    ),
    Reading("Regressors rebuilt from the sources", Assumptions(regressors="rebuilt"), refit=True),
    Reading("RLS from P = I, as BEACON", Assumptions(rls_regularisation=1)),
    Reading("RLS from P = I / 100", Assumptions(rls_regularisation=100), slows_rls=True),
    Reading("RLS from P = I / 10,000", Assumptions(rls_regularisation=1e4), slows_rls=True),
    Reading(
        "RLS stops after the training", Assumptions(rls_stops_after_training=True), slows_rls=True
    ),
)
_CLAIM_COLUMNS = (
    "BEACON rate at 0.6",
    "BEACON rate at 0.8",
    "SM-NLMS rate at 1.1",
    "bounds 0.7 to 0.9 minus others, dB",
    "varying bound's rate minus 0.8's",
    "BEACON's least rise with the bound, dB",
    "BEACON at 0.8 minus RLS, dB",
)


def other_readings(workers: Workers) -> Section:
    rows: list[tuple[str | float | Check, ...]] = []
    outcomes = {}
    for reading in _READINGS:
        assumed = fit_scale(workers, reading.assumed) if reading.refit else reading.assumed
        outcomes[reading], rls_db = _judge(workers, assumed)
        checks = [entry.checks[0] for entry in outcomes[reading]]
        rows.append((reading.name, assumed.link_variance, *checks, rls_db))
    columns = ("reading", "link variance", *_CLAIM_COLUMNS, "RLS's final MSE, dB")
    return Section(
        "Other readings of the paper",
        f"Each row changes what the paper leaves unsaid, and judges seven claims again on "
        f"{len(workers.labels(_NUM_PACKETS))} packets. Where the change moves the scale, the link "
        f"variance is fitted anew to BEACON's rate of {_FITTED_RATE}, so that rate is no evidence "
        "there. The other norms scale alpha by their ratio to the Frobenius norm of the true "
        "channel. Rebuilt regressors have rank 2, so there all estimators fail alike. The last "
        "three rows handicap RLS, to see what agreement would take. No row changes a verdict "
        "above.",
        tables=[Table("readings", "Seven claims under each reading", columns, rows)],
        findings=_findings(outcomes),
    )


def fit_scale(workers: Workers, assumed: Assumptions) -> Assumptions:
    """Bisects on the link variance: with the SNR held, a stronger channel means more updates."""
    low, high = _VARIANCE_RANGE
    for _ in range(_FITTING_HALVINGS):
        middle = replace(assumed, link_variance=float(np.sqrt(low * high)))
        stops = [NUM_SYMBOLS[_FITTED.family]]
        curves = Curves.in_block_fading(workers, _NUM_FITTING_PACKETS, middle, [_FITTED], stops)
        if curves.rate(_FITTED).value < _FITTED_RATE:
            low = middle.link_variance
        else:
            high = middle.link_variance
    return middle


def _judge(workers: Workers, assumed: Assumptions) -> tuple[list[Claim], float]:
    """The claims of `_CLAIM_COLUMNS`, and the final error of RLS in dB."""
    sm_nlms, beacon = (
        Curves.in_block_fading(
            workers,
            _NUM_PACKETS,
            assumed,
            line_up,
            settled_stops(NUM_SYMBOLS[line_up[0].family]),
        )
        for line_up in ((*convergence.SM_NLMS_BOUNDS, SM_NLMS_VARYING), (*PAPER_BEACONS, PAPER_RLS))
    )
    claims = [
        convergence.printed_rate(beacon, _FITTED),
        convergence.printed_rate(beacon, Contender("BEACON", 0.8)),
        convergence.printed_rate(sm_nlms, Contender("SM-NLMS", 1.1)),
        convergence.best_bound(sm_nlms),
        convergence.varying_rate(sm_nlms),
        convergence.error_rises(beacon),
        convergence.matches_rls(beacon),
    ]
    return claims, beacon.final_db(PAPER_RLS).value


def _findings(outcomes: dict[Reading, list[Claim]]) -> list[str]:
    findings = []
    for index, original in enumerate(outcomes[_READINGS[0]]):
        if original.checks[0].room >= 0:
            continue
        rescues = [
            f"“{reading.name}”{' (a handicap)' if reading.slows_rls else ''}"
            for reading, claims in outcomes.items()
            if claims[index].verdict == "holds"
        ]
        answer = (
            f"This holds under {', '.join(rescues)}."
            if rescues
            else "No reading shows this beyond sampling error."
        )
        findings.append(f"{original.statement} {answer}")
    fewest = min(sum(c.verdict == "does not hold" for c in claims) for claims in outcomes.values())
    findings.append(
        f"Every reading contradicts at least {fewest} of the seven claims."
        if fewest
        else "At least one reading contradicts none of the seven claims."
    )
    return findings
