"""How many workers this machine can keep busy."""

import os

# Each worker is an interpreter, so a mistyped count must not start them without end.
MAX_WORKERS = 1024


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1
