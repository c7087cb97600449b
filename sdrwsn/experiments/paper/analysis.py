"""Figures 14 to 16: the paper's analysis against the estimators in their steady state."""

from functools import partial

import numpy as np

from sdrwsn._types import Array
from sdrwsn.estimation.adaptive import SMNLMS, Beacon
from sdrwsn.experiments.paper.model import NUM_INPUTS, NUM_OUTPUTS, Assumptions, Packet, draw_packet
from sdrwsn.experiments.paper.results import (
    SIMILAR_DB,
    Chart,
    Check,
    Claim,
    Panel,
    Section,
    Series,
    Table,
    check,
    claim,
    worst,
)
from sdrwsn.experiments.paper.statistics import Estimate
from sdrwsn.experiments.paper.workers import Workers
from sdrwsn.theory.steady_state import excess_mse, excess_mse_from_errors
from sdrwsn.theory.updates import update_probability

# The bound squared, over the noise power on all outputs.
_RATIOS = tuple(0.5 + 0.125 * step for step in range(11))
_BOUNDS_AT_UNIT_NOISE = [(ratio * NUM_OUTPUTS) ** 0.5 for ratio in _RATIOS]
_X_LABEL = "bound² / (M × noise variance)"  # noqa: RUF001
_NUM_RUNS = 60
# Long, because only the second half is measured, once the estimator has settled.
_NUM_SYMBOLS = 40_000
# Each look at the estimate costs a call from Python, so it is taken only this often.
_STRIDE = 200
# The number that the paper's "close" is held to.
_CLOSE_PROBABILITY = 0.1
_ESTIMATORS = {"SM-NLMS": SMNLMS, "BEACON": Beacon}
# The paper raises the noise variance in eq. 65 by a tenth when it evaluates eq. 55.
_NOISE_ALLOWANCE = {"SM-NLMS": 1.1, "BEACON": 1.0}
_AS_IN_PAPER = "semi-analytical, as in the paper"


def steady_state(workers: Workers) -> Section:
    rates, claims, charts = {}, [], []
    rows: list[tuple[str | float, ...]] = []
    for number, name in enumerate(_ESTIMATORS, 15):
        draws = workers.gather(partial(_settle, name=name), _NUM_RUNS)
        rates[name], simulated, *semi = ([Estimate.mean(c) for c in part] for part in draws.T)
        formulas = _formulas(*semi)
        quotients = {
            label: [value / truth for value, truth in zip(values, simulated, strict=True)]
            for label, values in formulas.items()
        }
        for label, values in quotients.items():
            errors = 100 * np.array([quotient.value - 1 for quotient in values])
            rows.append(
                (name, label, *map(float, (abs(errors).mean(), errors.min(), errors.max())))
            )
        claims.append(_match_claim(name, quotients[_AS_IN_PAPER]))
        series = [Series.of(label, _RATIOS, v, dashed=True) for label, v in formulas.items()]
        panel = Panel([Series.of("simulated", _RATIOS, simulated), *series])
        title = f"Figure {number}. {name}'s steady-state excess MSE"
        charts.append(
            Chart(f"figure-{number}", title, _X_LABEL, "excess MSE / noise power", [panel])
        )
    probability_claims, figure_14 = _probabilities(rates)
    columns = ("estimator", "formula", "mean size of error, %", "lowest, %", "highest, %")
    return Section(
        "The analysis",
        f"{len(draws)} runs of {_NUM_SYMBOLS} symbols for each bound, started at the true channel "
        "and measured over their second half. As in the paper, the semi-analytical curve takes its "
        "conditional means from the simulation and its update probability from eq. 65, with 1.1 "
        "times the noise variance for SM-NLMS. Smaller bounds are left out because eqs. 55 and 58, "
        "evaluated that way, have a pole there. With the measured update rate the formula agrees "
        "almost by construction, since the simulated error then supplies most of its value. The "
        "solved curves use no simulation.",
        [*probability_claims, *claims],
        [figure_14, *charts],
        [Table("excess-mse-error", "Error of each formula against the simulation", columns, rows)],
    )


def measure_steady_state(packet: Packet, name: str, ratio: float) -> tuple[float, ...]:
    """The update rate; then, over the noise power, the excess MSE and eq. 55's two values."""
    variance = packet.noise_variance
    bound = (ratio * NUM_OUTPUTS * variance) ** 0.5
    estimator = _ESTIMATORS[name](NUM_OUTPUTS, NUM_INPUTS, bound)
    estimator.reset(packet.channel)  # From zero, a wide bound would take far longer to settle.
    sent = packet.sent.reshape(2, -1, _STRIDE, NUM_INPUTS)
    received = packet.received.reshape(2, -1, _STRIDE, NUM_OUTPUTS)
    estimator.update(sent[0].reshape(-1, NUM_INPUTS), received[0].reshape(-1, NUM_OUTPUTS))
    snapshots, updated = [], []
    for inputs, outputs in zip(sent[1], received[1], strict=True):
        snapshots.append(estimator.channel)
        updated.append(estimator.update(inputs, outputs))
    estimates = np.array(snapshots)
    # An estimate is independent of all later symbols, so each of them samples its a priori error.
    norms = np.linalg.norm(received[1] - sent[1] @ estimates.mT, axis=-1)
    excess = np.sum(abs(estimates - packet.channel) ** 2) / len(estimates)
    analytical = update_probability(bound, _NOISE_ALLOWANCE[name] * variance, NUM_OUTPUTS)
    semi = (
        excess_mse_from_errors(norms, bound, variance, NUM_OUTPUTS, update_probability=probability)
        for probability in (analytical, None)
    )
    return float(np.mean(updated)), *(x / (NUM_OUTPUTS * variance) for x in (excess, *semi))


def _settle(label: str, name: str) -> Array:
    packet = draw_packet(label, Assumptions(), _NUM_SYMBOLS)
    return np.array([measure_steady_state(packet, name, ratio) for ratio in _RATIOS])


def _formulas(
    as_in_paper: list[Estimate], all_measured: list[Estimate]
) -> dict[str, list[Estimate]]:
    solved, balanced = (
        [
            Estimate.exact(excess_mse(bound, 1, NUM_OUTPUTS, method=method) / NUM_OUTPUTS)
            for bound in _BOUNDS_AT_UNIT_NOISE
        ]
        for method in ("paper", "energy")
    )
    return {
        _AS_IN_PAPER: as_in_paper,
        "semi-analytical, measured update rate": all_measured,
        "the paper's equation, solved": solved,
        "energy balance, solved": balanced,
    }


def _worst_over_bounds(
    quantity: str, values: list[Estimate], low: float | None = None, high: float | None = None
) -> Check:
    return worst(
        check(f"{quantity}, worst at {ratio:g}", value, low, high)
        for ratio, value in zip(_RATIOS, values, strict=True)
    )


def _match_claim(name: str, quotients: list[Estimate]) -> Claim:
    most = 10 ** (SIMILAR_DB / 10)
    return claim(
        f"{name.lower()}-excess-mse",
        f"The semi-analytical formula predicts {name}'s excess MSE at every bound.",
        _worst_over_bounds("formula over simulation", quotients, 1 / most, most),
    )


def _probabilities(rates: dict[str, list[Estimate]]) -> tuple[list[Claim], Chart]:
    law = [update_probability(bound, 1, NUM_OUTPUTS) for bound in _BOUNDS_AT_UNIT_NOISE]
    gaps = {
        f"{name} minus eq. 65": [r - Estimate.exact(p) for r, p in zip(values, law, strict=True)]
        for name, values in rates.items()
    }
    between = [a - b for a, b in zip(rates["SM-NLMS"], rates["BEACON"], strict=True)]
    claims = [
        claim(
            "update-probability-above",
            "The simulated update probability lies on or above eq. 65.",
            *(_worst_over_bounds(name, gap, low=0) for name, gap in gaps.items()),
        ),
        claim(
            "update-probability-close",
            "The simulated update probability lies close to eq. 65.",
            *(_worst_over_bounds(name, gap, high=_CLOSE_PROBABILITY) for name, gap in gaps.items()),
        ),
        claim(
            "sm-nlms-further-from-law",
            "SM-NLMS lies further above eq. 65 than BEACON does.",
            _worst_over_bounds("SM-NLMS minus BEACON", between, low=0),
        ),
    ]
    series = [Series.of(f"{name}, simulated", _RATIOS, values) for name, values in rates.items()]
    panel = Panel([*series, Series.of("eq. 65", _RATIOS, law, dashed=True)])
    title = "Figure 14. Steady-state update probability"
    return claims, Chart("figure-14", title, _X_LABEL, "update probability", [panel])
