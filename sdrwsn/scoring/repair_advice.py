"""How much repair a link's losses call for."""

import numpy as np

from sdrwsn._types import Array
from sdrwsn.config.schema import MAX_REPAIR
from sdrwsn.nodes.coded_file import HEADER_BYTES, Description

_FRACTIONS = [n / 20 for n in range(1, 20)] + [n / 4 for n in range(4, 4 * MAX_REPAIR + 1)]
_CONFIDENCE = 0.99  # Advice that failed once in ten would not be trusted.


def suggest_repair(arrived: Array, length_bytes: int, frame_bytes: int) -> float | None:
    """The least round fraction that would do, from a flag for each frame sent; None if none would.

    It must survive these very losses, which may be long fades, and very likely the same share of
    losses at random, since the next run's will fall elsewhere.
    """
    from scipy.special import bdtr  # Slow to load, and most runs need no advice.

    if frame_bytes <= HEADER_BYTES or not arrived.any():
        return None
    # One loss more than was seen, for a short file shows little of its link.
    loss_rate = (np.count_nonzero(~arrived) + 1) / (len(arrived) + 1)
    for fraction in _FRACTIONS:
        plan = Description.choose(length_bytes, frame_bytes, fraction).interleaving
        chance = bdtr(plan.repair_rows, plan.num_rows, loss_rate) ** plan.num_blocks
        if chance >= _CONFIDENCE and plan.most_lost(arrived) <= plan.repair_rows:
            return fraction
    return None
