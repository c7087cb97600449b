"""Figures 11 and 12: tracking Clarke fading, and a check of the fading itself."""

from collections.abc import Sequence
from functools import partial
from typing import TypeAlias

import numpy as np
from scipy.special import j0

from sdrwsn._types import Array
from sdrwsn.channel.fading import ClarkeFading
from sdrwsn.experiments.paper.contenders import (
    BEACON_VARYING,
    ERROR_LABEL,
    NLMS_STEPS,
    PAPER_BEACONS,
    PAPER_SM_NLMS,
    SM_NLMS_VARYING,
    Contender,
    Curves,
    family,
    follow,
)
from sdrwsn.experiments.paper.model import LINKS, Assumptions, draw_packet
from sdrwsn.experiments.paper.results import (
    SIMILAR_DB,
    Chart,
    Check,
    Claim,
    Panel,
    Section,
    Series,
    check,
    check_steps,
    claim,
    worst,
)
from sdrwsn.experiments.paper.statistics import Estimate
from sdrwsn.experiments.paper.workers import Workers

# The paper's fading rates, packet and training.
_DOPPLERS = {"1e-5": 1e-5, "5e-5": 5e-5, "1e-4": 1e-4}
_STOPS = range(20, 501, 20)
_NUM_TRAINING = 50
_NUM_PACKETS = 400
_SM_NLMS = (SM_NLMS_VARYING, *PAPER_SM_NLMS, Contender("SM-NLMS", 0.8))
_BEACONS = (BEACON_VARYING, *PAPER_BEACONS)
_RLS = family("RLS", 1, 0.998, 0.995, 0.99, 0.98, 0.97, 0.95)
_LINE_UP = (*_SM_NLMS, *NLMS_STEPS, *_BEACONS, *_RLS)

# Three Doppler cycles, which hold the first six zeros of J0.
_LAG_STEP_CYCLES = 0.05
_NUM_LAGS = 61
_NUM_FADING_DRAWS = 300
_CORRELATION_TOLERANCE = 0.02

_ByDoppler: TypeAlias = dict[str, Curves]


def clarke_tracking(workers: Workers) -> Section:
    by_doppler = {
        name: Curves(
            workers.gather(partial(_track, doppler=doppler), _NUM_PACKETS), _LINE_UP, _STOPS
        )
        for name, doppler in _DOPPLERS.items()
    }
    nlms_gaps, rls_gaps = _gaps(by_doppler, _SM_NLMS, NLMS_STEPS), _gaps(by_doppler, _BEACONS, _RLS)
    slow, *_, fast = by_doppler.values()
    slow_choice, fast_choice = slow.best(_RLS), fast.best(_RLS)
    fading_claim, fading_chart = clarke_autocorrelation(workers)
    claims = [
        claim(
            "sm-nlms-beats-nlms-fading",
            "SM-NLMS beats NLMS at all three fading rates.",
            *_gap_checks(nlms_gaps, "NLMS", 0),
        ),
        claim(
            "sm-nlms-lead-shrinks",
            "SM-NLMS compares less well with NLMS as the fading gets faster.",
            check_steps("final error minus NLMS's in dB", nlms_gaps, rising=True),
        ),
        claim(
            "beacon-matches-rls-fading",
            "BEACON does about as well as RLS at all three fading rates.",
            *_gap_checks(rls_gaps, "RLS", SIMILAR_DB),
        ),
        claim(
            "rate-rises-with-fading",
            "Both estimators update more often as the fading gets faster.",
            *(
                check_steps(
                    f"update rate of ({c})",
                    {name: curves.rate(c) for name, curves in by_doppler.items()},
                    rising=True,
                )
                for c in (SM_NLMS_VARYING, BEACON_VARYING)
            ),
        ),
        claim(
            "rls-forgets-faster",
            "Faster fading needs a lower forgetting factor in RLS.",
            check(
                f"fall in the best factor, {slow_choice.setting} to {fast_choice.setting}",
                Estimate.exact((slow_choice.setting or 0) - (fast_choice.setting or 0)),
                low=0.001,
            ),
            check("what that gains at 1e-4, dB", fast.gap_db(slow_choice, fast_choice), low=0),
        ),
        fading_claim,
    ]
    return Section(
        "Clarke fading",
        f"{len(workers.labels(_NUM_PACKETS))} packets of {_STOPS[-1]} symbols at each Doppler "
        "frequency. The paper names no bound, step or forgetting factor here, so every estimator "
        "competes at its best setting for each frequency.",
        claims,
        [
            _chart(11, by_doppler, _SM_NLMS, NLMS_STEPS),
            _chart(12, by_doppler, _BEACONS, _RLS),
            fading_chart,
        ],
        findings=[
            _over_data(by_doppler, _SM_NLMS, NLMS_STEPS),
            _over_data(by_doppler, _BEACONS, _RLS),
        ],
    )


def clarke_autocorrelation(workers: Workers) -> tuple[Claim, Chart]:
    draws = workers.gather(_correlate, _NUM_FADING_DRAWS)
    lags = _LAG_STEP_CYCLES * np.arange(_NUM_LAGS)
    measured, bessel = [Estimate.mean(column) for column in draws.T], j0(2 * np.pi * lags)
    departures = (
        check(
            f"measured minus J0, worst at {lag:.2f} Doppler cycles",
            estimate - Estimate.exact(float(expected)),
            -_CORRELATION_TOLERANCE,
            _CORRELATION_TOLERANCE,
        )
        for lag, estimate, expected in zip(lags, measured, bessel, strict=True)
    )
    series = [Series.of("measured", lags, measured), Series.of("J0", lags, bessel, dashed=True)]
    statement = "The fading follows Clarke's model (a check of this simulation, not of the paper)."
    return claim("clarke-autocorrelation", statement, worst(departures)), Chart(
        "clarke-autocorrelation",
        "Autocorrelation of the simulated fading",
        "lag, Doppler cycles",
        "autocorrelation, real part",
        [Panel(series)],
    )


def _link_gains(label: str, doppler: float, times: Array) -> Array:
    return ClarkeFading(label, int(LINKS.sum()), doppler).gains(times, 0)


def _track(label: str, doppler: float) -> Array:
    moving = np.zeros((_STOPS[-1], *LINKS.shape), complex)
    moving[:, LINKS] = _link_gains(label, doppler, np.arange(len(moving)))
    return follow(
        draw_packet(label, Assumptions(), len(moving), moving), Assumptions(), _LINE_UP, _STOPS
    )


def _correlate(label: str) -> Array:
    doppler, span = max(_DOPPLERS.values()), 3 * _NUM_LAGS
    gains = _link_gains(label, doppler, np.arange(span + _NUM_LAGS) * _LAG_STEP_CYCLES / doppler)
    products = [np.vdot(gains[:span], gains[lag : lag + span]) for lag in range(_NUM_LAGS)]
    return np.real(products) / gains[:span].size


def _gaps(
    by_doppler: _ByDoppler, selective: Sequence[Contender], baselines: Sequence[Contender]
) -> dict[str, Estimate]:
    return {name: c.gap_db(c.best(selective), c.best(baselines)) for name, c in by_doppler.items()}


def _over_data(
    by_doppler: _ByDoppler, selective: Sequence[Contender], baselines: Sequence[Contender]
) -> str:
    gaps = ", ".join(
        f"{curves.data_gap_db(selective, baselines, _NUM_TRAINING):+.1f} dB at {name}"
        for name, curves in by_doppler.items()
    )
    return (
        "Averaged over all the data symbols instead, with each at its best setting for that, "
        f"{selective[0].family}'s error minus {baselines[0].family}'s is {gaps}."
    )


def _gap_checks(gaps: dict[str, Estimate], baseline: str, most_db: float) -> list[Check]:
    return [
        check(f"final error minus {baseline}'s at {name}, dB", gap, high=most_db)
        for name, gap in gaps.items()
    ]


def _chart(
    number: int,
    by_doppler: _ByDoppler,
    selective: Sequence[Contender],
    baselines: Sequence[Contender],
) -> Chart:
    varying, *fixed = selective
    panels = [
        Panel(
            [curves.series(c) for c in (varying, curves.best(fixed), curves.best(baselines))],
            f"Doppler {name} cycles per symbol",
        )
        for name, curves in by_doppler.items()
    ]
    title = f"Figure {number}. {varying.family} and {baselines[0].family} in Clarke fading"
    return Chart(f"figure-{number}", title, "symbol", ERROR_LABEL, panels)
