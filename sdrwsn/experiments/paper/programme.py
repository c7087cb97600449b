"""All of the paper's experiments, in order."""

from collections.abc import Callable

from sdrwsn._checks import check_count
from sdrwsn._cores import MAX_WORKERS, usable_cores
from sdrwsn.experiments.paper import analysis, ber, complexity, convergence, doppler, readings, snr
from sdrwsn.experiments.paper.model import Assumptions
from sdrwsn.experiments.paper.results import Results, Section
from sdrwsn.experiments.paper.workers import Workers

# Makes standard errors four times as large.
QUICK_SHARE = 1 / 16
_EXPERIMENTS: dict[str, Callable[[Workers], Section]] = {
    "figure 4 and CPU time": complexity.complexity,
    "figures 5 and 7": convergence.sm_nlms_convergence,
    "figures 6 and 8": convergence.beacon_convergence,
    "figures 9 and 10": snr.against_snr,
    "figures 11 and 12": doppler.clarke_tracking,
    "figure 13": ber.bit_errors,
    "figures 14 to 16": analysis.steady_state,
    "other readings": readings.other_readings,
}
_ASSUMED = Assumptions()
_MODEL = (
    "Two sources, two groups of four relays and three destinations give a block-diagonal 9 x 10 "
    f"channel. The paper gives no channel scale. Its links have variance {_ASSUMED.link_variance} "
    "here, which was fitted to the paper's update rates for BEACON, so those two rates test one "
    f"number between them. The SNR is {_ASSUMED.snr_db:g} dB unless stated, measured at the "
    "destination for each packet. Except in figure 13, all ten inputs are independent QPSK, as the "
    "paper's analysis assumes, and are known to the estimator throughout. The MSE is the squared "
    "error of the channel matrix over its squared norm, and the final MSE is its mean over a "
    f"packet's last tenth. Varying bounds start at {_ASSUMED.initial_bound} and use the Frobenius "
    f"norm. RLS starts from P = {1 / _ASSUMED.rls_regularisation:g} I."
)


def run_paper(
    *,
    seed: int = 0,
    quick: bool = False,
    num_workers: int | None = None,
    announce: Callable[[str], object] = lambda _: None,
) -> Results:
    """Apart from the measured CPU times, the results depend on `seed` and `quick` alone."""
    check_count("--seed", seed, 0, 2**63 - 1)
    count = usable_cores() if num_workers is None else num_workers
    check_count("--workers", count, 1, MAX_WORKERS)
    sections = []
    with Workers(seed, QUICK_SHARE if quick else 1.0, count) as workers:
        for step, (name, experiment) in enumerate(_EXPERIMENTS.items(), 1):
            announce(f"{step}/{len(_EXPERIMENTS)} {name}")
            sections.append(experiment(workers))
    return Results(seed, quick, _MODEL, sections)
