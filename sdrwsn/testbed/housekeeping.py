"""What a host keeps, and for how long. Recordings and received files are never removed."""

import json
import shutil
import time
from contextlib import suppress
from pathlib import Path

# Shares of a host's budget. Earlier runs get half, so that the last of them is always whole.
METRICS_SHARE, LOGS_SHARE, _EARLIER_RUNS_SHARE = 0.4, 0.1, 0.5
_ABANDONED_SECONDS = 86_400  # An install that is not ready by then has failed.


def trim_runs(current: Path, budget_bytes: float) -> None:
    """Remove the logs, metrics and state of the oldest runs beside `current`, to fit the budget."""
    left_bytes = _EARLIER_RUNS_SHARE * budget_bytes
    for run in sorted(set(current.parent.iterdir()) - {current}, reverse=True):
        records = [*run.glob("logs/*.log*"), *run.glob("metrics.jsonl*")]
        left_bytes -= sum(path.stat().st_size for path in records)
        if left_bytes >= 0:
            continue
        # received.json stays: it says which frames a received file lacks.
        for pattern in (".*.json", "status.json", "emulator.json", "*.finished"):
            records += run.glob(pattern)
        for path in records:
            path.unlink()
        for folder in (run / "logs", run):
            with suppress(OSError):  # It holds something of the user's.
                folder.rmdir()


def trim_environments(root: Path) -> None:
    """Remove those that no deployment under `root` runs in, or is about to."""
    with suppress(OSError, ValueError, KeyError):  # If it cannot be told, any may be in use.
        plans = [json.loads(path.read_bytes()) for path in root.glob("deployments/*/plan.json")]
        running = {plan["version"] for plan in plans}
        _remove_unused(root / "environments", running | _named(root, "deployments/*/environment"))
        _remove_unused(root / "dependencies", _named(root, "*/*/dependencies"))


def _named(root: Path, pattern: str) -> set[str]:
    return {Path(path.read_text()).name for path in root.glob(pattern)}


def _remove_unused(folder: Path, used: set[str]) -> None:
    for environment in folder.glob("*"):
        ready = environment / "ready"
        abandoned = environment.stat().st_mtime < time.time() - _ABANDONED_SECONDS
        if environment.name not in used and (ready.exists() or abandoned):
            ready.unlink(missing_ok=True)  # First, lest half of one pass for whole.
            shutil.rmtree(environment, ignore_errors=True)
