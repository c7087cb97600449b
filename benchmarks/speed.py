"""Speed beside the peers, against the targets. Exits with status 1 unless all are met."""

import argparse
import os
import sys
import tempfile
from pathlib import Path

from threadpoolctl import threadpool_limits
from timing import commands, estimators, first_run, network, receivers, search, viterbi
from timing.figures import HEADER, CannotMeasureError

SECTIONS = {
    "estimators": estimators.measure,
    "viterbi": viterbi.measure,
    "receiver": receivers.measure_one_antenna,
    "searching": receivers.measure_searching,
    "search": search.measure,
    "recorded": receivers.measure_recorded,
    "hard-channels": receivers.measure_hard_channels,
    "own": receivers.measure_own_estimator,
    "network": network.measure_three_hop,
    "large": network.measure_hundred_nodes,
    "scaling": network.measure_scaling,
    "start-up": commands.measure_start_up,
    "first-run": first_run.measure,
    "memory": commands.measure_relay_memory,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(SECTIONS)}; all by default")
    names = parser.parse_args().sections or list(SECTIONS)
    if unknown := [name for name in names if name not in SECTIONS]:
        parser.error(f"no section {unknown[0]!r}; choose from {', '.join(SECTIONS)}")
    os.environ["SDRWSN_WAIT_FOR_KERNELS"] = "1"  # Or a stand-in might be timed.
    failed = False
    print(HEADER, flush=True)
    with tempfile.TemporaryDirectory() as scratch, threadpool_limits(1):
        for name in names:
            try:
                for figure in SECTIONS[name](Path(scratch)):
                    print(figure.row(), flush=True)
                    failed |= not figure.met
            except CannotMeasureError as error:
                print(f"| {name} | {error} | | | NOT MEASURED |", flush=True)
                failed = True
    sys.exit(failed)


if __name__ == "__main__":
    main()
