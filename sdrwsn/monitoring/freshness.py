"""How old a snapshot's figures are."""

import time
from collections.abc import Mapping
from typing import Any

STALE_SECONDS = 5.0  # Ten snapshots, and more than the 3 s for which a radio may give no samples.


def age_seconds(snapshot: Mapping[str, Any]) -> float:
    """Since the receiver last worked through samples. Only its own host's clock can tell."""
    return max(0.0, time.time() - float(snapshot.get("progress_time", snapshot["time"])))
