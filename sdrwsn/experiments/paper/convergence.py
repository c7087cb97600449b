"""Figures 5 to 8: learning curves in block fading, with fixed and varying bounds."""

from collections.abc import Iterable, Sequence

from sdrwsn.experiments.paper.contenders import (
    BEACON_VARYING,
    ERROR_LABEL,
    NLMS_STEPS,
    NUM_SYMBOLS,
    PAPER_BEACONS,
    PAPER_RLS,
    PAPER_SM_NLMS,
    SM_NLMS_VARYING,
    Contender,
    Curves,
    family,
)
from sdrwsn.experiments.paper.model import NUM_TRAINING, Assumptions
from sdrwsn.experiments.paper.results import (
    SIMILAR_DB,
    SUBSTANTIALLY_LESS,
    Chart,
    Check,
    Claim,
    Panel,
    Section,
    Table,
    check,
    check_rate,
    check_steps,
    claim,
)
from sdrwsn.experiments.paper.workers import Workers

SM_NLMS_BOUNDS = family("SM-NLMS", 0.3, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0, 1.1)
_BEST_BOUNDS = family("SM-NLMS", 0.7, 0.8, 0.9)
_OTHER_BOUNDS = tuple(c for c in SM_NLMS_BOUNDS if c not in _BEST_BOUNDS)
_SM_NLMS_08, _SM_NLMS_11 = family("SM-NLMS", 0.8, 1.1)
_BEACON_06, _BEACON_08 = family("BEACON", 0.6, 0.8)
PRINTED_RATES = {_SM_NLMS_11: 0.0868, _BEACON_06: 0.9128, _BEACON_08: 0.4356}
# BEACON's update rates vary widely between packets, and are held to printed values.
_NUM_PACKETS = {"SM-NLMS": 2500, "BEACON": 5000}
_NUM_STOPS = 40


def sm_nlms_convergence(workers: Workers) -> Section:
    line_up = (*SM_NLMS_BOUNDS, SM_NLMS_VARYING, *NLMS_STEPS)
    curves, method = _learn(workers, "SM-NLMS", line_up)
    best, nlms = curves.best(SM_NLMS_BOUNDS), curves.best(NLMS_STEPS)
    rival = min(NLMS_STEPS, key=lambda c: abs(curves.gap_db(c, best).value))
    baselines = dict.fromkeys((nlms, rival))
    fastest, fastest_other = (
        min((curves.error_db_at(c, NUM_TRAINING) for c in group), key=lambda e: e.value)
        for group in (_BEST_BOUNDS, _OTHER_BOUNDS)
    )
    lead = curves.error_db_at(rival, NUM_TRAINING) - curves.error_db_at(best, NUM_TRAINING)
    claims = [
        _rate_falls(curves, "SM-NLMS", SM_NLMS_BOUNDS),
        printed_rate(curves, _SM_NLMS_11),
        best_bound(curves),
        claim(
            "sm-nlms-fastest-bound",
            "SM-NLMS also converges fastest with a bound from 0.7 to 0.9.",
            check(
                f"error at symbol {NUM_TRAINING}: best in that range minus best outside, dB",
                fastest - fastest_other,
                high=0,
            ),
        ),
        claim(
            "sm-nlms-matches-nlms",
            "SM-NLMS does about as well as NLMS, or better.",
            _gap(curves, best, nlms, SIMILAR_DB),
        ),
        claim(
            "sm-nlms-varying-error",
            "With the varying bound, SM-NLMS stays close to its curve for a bound of 0.8.",
            _gap(curves, SM_NLMS_VARYING, _SM_NLMS_08, SIMILAR_DB),
        ),
        varying_rate(curves),
    ]
    varying = (*_BEST_BOUNDS, SM_NLMS_VARYING, *baselines)
    return Section(
        "SM-NLMS in block fading",
        f"{method} The varying bound has alpha 1.5 and beta 0.01. The paper names no NLMS step, so "
        f"the verdict uses whichever of {len(NLMS_STEPS)} steps ends lowest.",
        claims,
        [
            _chart(5, "SM-NLMS with fixed bounds", curves, (*PAPER_SM_NLMS, *baselines)),
            _chart(7, "SM-NLMS with the varying bound", curves, varying),
        ],
        [_table("SM-NLMS", curves, (*SM_NLMS_BOUNDS, SM_NLMS_VARYING, *baselines))],
        [
            f"The best fixed bound is {best.setting}. NLMS ends nearest to it with step "
            f"{rival.setting}, and its error at symbol {NUM_TRAINING} is then "
            f"{abs(lead.value):.1f} dB {'above' if lead.value > 0 else 'below'} that of SM-NLMS.",
            "Averaged over all the data symbols instead, with each at its best setting for that, "
            "SM-NLMS's error minus NLMS's is "
            f"{curves.data_gap_db(SM_NLMS_BOUNDS, NLMS_STEPS, NUM_TRAINING):+.1f} dB.",
        ],
    )


def beacon_convergence(workers: Workers) -> Section:
    mmse = Contender("MMSE")
    line_up = (*PAPER_BEACONS, BEACON_VARYING, PAPER_RLS, mmse)
    curves, method = _learn(workers, "BEACON", line_up)
    low_bound_lag, high_bound_lag = (
        curves.error_db_at(c, NUM_TRAINING) - curves.error_db_at(PAPER_RLS, NUM_TRAINING)
        for c in (_BEACON_06, _BEACON_08)
    )
    early = f"error at symbol {NUM_TRAINING} minus that of RLS, dB"
    claims = [
        _rate_falls(curves, "BEACON", PAPER_BEACONS),
        printed_rate(curves, _BEACON_06),
        printed_rate(curves, _BEACON_08),
        error_rises(curves),
        claim(
            "beacon-beats-rls",
            "With a bound of 0.6, BEACON converges faster than RLS and ends lower.",
            check(early, low_bound_lag, high=0),
            _gap(curves, _BEACON_06, PAPER_RLS, 0),
        ),
        claim(
            "beacon-slower-than-rls",
            "With a bound of 0.8, BEACON converges more slowly than RLS.",
            check(early, high_bound_lag, low=0),
        ),
        matches_rls(curves),
        claim(
            "beacon-varying-error",
            "With the varying bound, BEACON does about as well as RLS.",
            _gap(curves, BEACON_VARYING, PAPER_RLS, SIMILAR_DB),
        ),
        claim(
            "beacon-varying-rate",
            "With the varying bound, BEACON updates much less often than RLS.",
            check("update rate", curves.rate(BEACON_VARYING), high=SUBSTANTIALLY_LESS),
        ),
    ]
    return Section(
        "BEACON in block fading",
        f"{method} The varying bound has alpha 3 and beta 0.001. The MMSE reference is eq. 16, "
        "which uses the training symbols alone.",
        claims,
        [
            _chart(6, "BEACON with fixed bounds", curves, (*PAPER_BEACONS, PAPER_RLS, mmse)),
            _chart(8, "BEACON with the varying bound", curves, line_up),
        ],
        [_table("BEACON", curves, line_up)],
    )


def printed_rate(curves: Curves, contender: Contender) -> Claim:
    name, bound, printed = contender.family, contender.setting, PRINTED_RATES[contender]
    return claim(
        f"{name.lower()}-rate-{bound}",
        f"With a bound of {bound}, {name}'s update rate is {printed}.",
        check_rate("update rate", curves.rate(contender), printed),
    )


def best_bound(curves: Curves) -> Claim:
    return claim(
        "sm-nlms-best-bound",
        "SM-NLMS ends lowest with a bound from 0.7 to 0.9.",
        _gap(curves, curves.best(_BEST_BOUNDS), curves.best(_OTHER_BOUNDS), 0),
    )


def varying_rate(curves: Curves) -> Claim:
    change = curves.rate(SM_NLMS_VARYING) - curves.rate(_SM_NLMS_08)
    return claim(
        "sm-nlms-varying-rate",
        "The varying bound makes SM-NLMS update less often than a bound of 0.8 does.",
        check("update rate, varying minus fixed", change, high=0),
    )


def error_rises(curves: Curves) -> Claim:
    errors = {str(c.setting): curves.final_db(c) for c in PAPER_BEACONS}
    return claim(
        "beacon-error-rises",
        "BEACON's error grows as its bound goes from 0.6 to 0.9.",
        check_steps("final error in dB", errors, rising=True),
    )


def matches_rls(curves: Curves) -> Claim:
    return claim(
        "beacon-matches-rls",
        "With a bound of 0.8, BEACON ends about as low as RLS.",
        _gap(curves, _BEACON_08, PAPER_RLS, SIMILAR_DB),
    )


def _rate_falls(curves: Curves, name: str, contenders: Iterable[Contender]) -> Claim:
    rates = {str(c.setting): curves.rate(c) for c in contenders}
    return claim(
        f"{name.lower()}-rate-falls",
        f"A higher bound makes {name} update less often.",
        check_steps("update rate", rates, rising=False),
    )


def _gap(curves: Curves, contender: Contender, other: Contender, most_db: float) -> Check:
    quantity = f"final error of ({contender}) minus ({other}), dB"
    return check(quantity, curves.gap_db(contender, other), high=most_db)


def _learn(workers: Workers, name: str, line_up: Sequence[Contender]) -> tuple[Curves, str]:
    stride = NUM_SYMBOLS[name] // _NUM_STOPS
    stops = range(stride, NUM_SYMBOLS[name] + 1, stride)
    method = f"{len(workers.labels(_NUM_PACKETS[name]))} packets of {NUM_SYMBOLS[name]} symbols."
    return Curves.in_block_fading(
        workers, _NUM_PACKETS[name], Assumptions(), line_up, stops
    ), method


def _chart(number: int, title: str, curves: Curves, shown: Iterable[Contender]) -> Chart:
    panel = Panel([curves.series(contender) for contender in shown])
    return Chart(f"figure-{number:02}", f"Figure {number}. {title}", "symbol", ERROR_LABEL, [panel])


def _table(name: str, curves: Curves, shown: Iterable[Contender]) -> Table:
    columns = ("estimator", "update rate", "paper's rate", f"MSE at {NUM_TRAINING}, dB")
    rows = [
        (
            str(c),
            curves.rate(c).value,
            str(PRINTED_RATES.get(c, "")),
            curves.error_db_at(c, NUM_TRAINING).value,
            curves.final_db(c).value,
        )
        for c in shown
    ]
    return Table(name.lower(), f"{name} and its baselines", (*columns, "final MSE, dB"), rows)
