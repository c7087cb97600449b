"""Figures 9 and 10: the final error against SNR, with fixed and varying bounds."""

from collections.abc import Sequence
from typing import TypeAlias

from sdrwsn.experiments.paper.contenders import (
    BEACON_VARYING,
    ERROR_LABEL,
    NUM_SYMBOLS,
    PAPER_BEACONS,
    PAPER_SM_NLMS,
    SM_NLMS_VARYING,
    Contender,
    Curves,
    settled_stops,
)
from sdrwsn.experiments.paper.model import Assumptions
from sdrwsn.experiments.paper.results import (
    SIMILAR_DB,
    Chart,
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

_SNRS_DB = range(0, 31, 5)
_NUM_PACKETS = 500
_BySnr: TypeAlias = dict[int, Curves]


def against_snr(workers: Workers) -> Section:
    sm_nlms, sm_nlms_series = _sweep(workers, (*PAPER_SM_NLMS, SM_NLMS_VARYING))
    beacon, beacon_series = _sweep(workers, (*PAPER_BEACONS, BEACON_VARYING))
    stops = settled_stops(NUM_SYMBOLS["BEACON"])
    from_zero = [
        Curves.in_block_fading(
            workers, _NUM_PACKETS, Assumptions(snr_db=snr, initial_bound=0), [BEACON_VARYING], stops
        ).final_db(BEACON_VARYING)
        for snr in _SNRS_DB
    ]
    beacon_series.append(Series.of(f"{BEACON_VARYING} from 0", _SNRS_DB, from_zero))
    return Section(
        "Error against SNR",
        f"{len(workers.labels(_NUM_PACKETS))} packets at each SNR, the same ones throughout. "
        "Packet lengths and varying bounds are those of figures 5 to 8. BEACON's varying bound "
        "remembers its start for most of a packet and the paper names none, so it also runs from "
        "0, and its verdict uses that start.",
        [*_sm_nlms_claims(sm_nlms), *_beacon_claims(beacon, from_zero)],
        [_chart(9, "SM-NLMS", sm_nlms_series), _chart(10, "BEACON", beacon_series)],
    )


def _sweep(workers: Workers, line_up: Sequence[Contender]) -> tuple[_BySnr, list[Series]]:
    stops = settled_stops(NUM_SYMBOLS[line_up[0].family])
    by_snr = {
        snr: Curves.in_block_fading(workers, _NUM_PACKETS, Assumptions(snr_db=snr), line_up, stops)
        for snr in _SNRS_DB
    }
    series = [
        Series.of(str(c), by_snr, [curves.final_db(c) for curves in by_snr.values()])
        for c in line_up
    ]
    return by_snr, series


def _chart(number: int, name: str, series: Sequence[Series]) -> Chart:
    title = f"Figure {number}. {name}'s final error against SNR"
    return Chart(f"figure-{number:02}", title, "SNR, dB", ERROR_LABEL, [Panel(series)])


def _sm_nlms_claims(by_snr: _BySnr) -> list[Claim]:
    low, *_, high, top = _SNRS_DB
    best = {snr: curves.best(PAPER_SM_NLMS) for snr, curves in by_snr.items()}
    smallest, *_, largest = PAPER_SM_NLMS
    wide_over_narrow = f"final error, bound {largest.setting} minus bound {smallest.setting}"
    floors = (
        check(
            f"fall in error from {high} to {top} dB, largest at bound {c.setting}, dB",
            by_snr[high].final_db(c) - by_snr[top].final_db(c),
            high=SIMILAR_DB,
        )
        for c in PAPER_SM_NLMS
    )
    shortfalls = (
        check(
            f"final error minus the best fixed bound's, worst at {snr} dB, dB",
            curves.gap_db(SM_NLMS_VARYING, best[snr]),
            high=SIMILAR_DB,
        )
        for snr, curves in by_snr.items()
    )
    return [
        claim("fixed-bound-floor", "A fixed bound puts a floor under the error.", worst(floors)),
        claim(
            "best-bound-falls",
            "The higher the SNR, the lower SM-NLMS's bound should be.",
            check(
                f"{wide_over_narrow}, at {low} dB", by_snr[low].gap_db(largest, smallest), high=0
            ),
            check(f"{wide_over_narrow}, at {top} dB", by_snr[top].gap_db(largest, smallest), low=0),
        ),
        claim(
            "sm-nlms-varying-any-snr",
            "With the varying bound, SM-NLMS stays near its best at every SNR.",
            worst(shortfalls),
        ),
    ]


def _beacon_claims(by_snr: _BySnr, from_zero: Sequence[Estimate]) -> list[Claim]:
    *others, top = _SNRS_DB
    rises = (
        check(
            f"error at {top} dB minus its lowest before, least at bound {c.setting}, dB",
            by_snr[top].final_db(c)
            - min((by_snr[snr].final_db(c) for snr in others), key=lambda e: e.value),
            low=0,
        )
        for c in PAPER_BEACONS
    )
    varying = {f"{snr} dB": error for snr, error in zip(_SNRS_DB, from_zero, strict=True)}
    return [
        claim(
            "beacon-fixed-worsens",
            "With a fixed bound, BEACON gets worse again beyond some SNR.",
            worst(rises),
        ),
        claim(
            "beacon-varying-any-snr",
            "With the varying bound, BEACON keeps improving as the SNR rises.",
            check_steps("final error in dB", varying, rising=False),
        ),
    ]
