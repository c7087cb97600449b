"""What deploy runs on each host, in the deployment's folder: one JSON order in, an answer out."""

import base64
import fcntl
import json
import os
import shutil
import subprocess
import sys
import tarfile
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

from sdrwsn._processes import RUN_MODULE, SAFE_PATH
from sdrwsn.testbed.supervisor import Supervised
from sdrwsn.testbed.units import Systemd, unit_text

Order = dict[str, Any]
_PLAN = Path("plan.json")
_LOG_TAIL_BYTES = 2**18


def check(order: Order) -> Order:
    """Whether the plan could start, before anything on any host is changed."""
    running = _plan()
    if order["supervisor"] == "systemd" and not Systemd.is_usable():
        raise OSError(
            'systemd is not running, or this user may not linger; use supervisor = "builtin"'
        )
    # Importing the binding opens no device. Compiling now spares the first frames.
    code = []
    if order["devices"]:
        code.append("from sdrwsn.radio.soapy.binding import load_binding; load_binding()")
    if order["compiles"] and running.get("version") != order["version"]:
        code.append("import sdrwsn; sdrwsn.run('direct', frames=20)")
    for line in code:
        done = subprocess.run(
            [sys.executable, "-c", SAFE_PATH + line],
            env=os.environ | order["environment"],
            capture_output=True,
            text=True,
            check=False,
        )
        if done.returncode:
            raise OSError(done.stderr.strip().rpartition("\n")[2].partition(": ")[2])
    return {}


def up(order: Order) -> Order:
    """Start what is not running. If the plan has changed, everything is restarted."""
    plan = {key: value for key, value in order.items() if key != "files"}
    old = _plan()
    if old.get("identity") == plan["identity"]:
        plan["systemd"] = old["systemd"]
    else:
        _stop(old)
        plan["systemd"] = plan["supervisor"] != "builtin" and Systemd.is_usable()
        shutil.rmtree("config", ignore_errors=True)
        for name, content in order["files"].items():
            Path("config", name).parent.mkdir(parents=True, exist_ok=True)
            Path("config", name).write_bytes(base64.b64decode(content))
    Path("locks").mkdir(exist_ok=True)
    Path(plan["run"], "logs").mkdir(parents=True, exist_ok=True)
    _PLAN.write_text(json.dumps(plan))
    started = [part for part, state in _states(plan).items() if state == "stopped"]
    for part in started:
        command = [sys.executable, "-c", RUN_MODULE, "sdrwsn", *plan["commands"][part]]
        details = command, Path.cwd(), _log(plan, part).absolute(), plan["environment"]
        if plan["systemd"]:
            _unit(plan, part).start(unit_text(f"sdrwsn {part} of {plan['name']}", *details))
        else:
            _supervised(part).start(*details)
    return {"started": started}


def status(_: Order) -> Order:
    plan = _plan()
    states, finished = _states(plan), Path(plan.get("run", ""), "detector.finished").exists()
    last_words = {
        part: _tail(plan, part, 3) for part, state in states.items() if state != "running"
    }
    return {
        "states": states,
        "last_words": last_words,
        "snapshot": _snapshot(plan),
        "finished": finished and plan["run"],
    }


def logs(order: Order) -> Order:
    plan = _plan()
    return {part: _tail(plan, part, order["lines"]) for part in plan.get("commands", ())}


def down(_: Order) -> Order:
    """Results stay, for fetch. The keys do not."""
    plan = _plan()
    stopped = [part for part, state in _states(plan).items() if state != "stopped"]
    _stop(plan)
    shutil.rmtree("config", ignore_errors=True)
    if plan:
        _PLAN.write_text(json.dumps(plan | {"identity": None}))
    return {"stopped": stopped}


def fetch(_: Order) -> None:
    with tarfile.open(fileobj=sys.stdout.buffer, mode="w|") as archive:
        for path in sorted(Path("runs").rglob("*")):
            # Opened first, so that a file replaced meanwhile is still sent whole.
            if path.is_file() and not path.is_symlink() and not path.name.startswith("."):
                with suppress(FileNotFoundError), path.open("rb") as file:
                    archive.addfile(
                        archive.gettarinfo(arcname=str(path.relative_to("runs")), fileobj=file),
                        file,
                    )


def follow(_: Order) -> None:
    while True:  # Until the connection closes.
        print(json.dumps(_snapshot(_plan())), flush=True)
        time.sleep(0.25)


def _plan() -> Order:
    return json.loads(_PLAN.read_text()) if _PLAN.exists() else {}


def _snapshot(plan: Order) -> Order | None:
    path = Path(plan.get("run", ""), "status.json")
    return json.loads(path.read_bytes()) if path.exists() else None


def _unit(plan: Order, part: str) -> Systemd:
    return Systemd(f"{plan['unit_prefix']}-{part}")


def _supervised(part: str) -> Supervised:
    return Supervised(Path("locks", f"{part}.lock").absolute())


def _keepers(plan: Order) -> Iterator[tuple[str, Systemd | Supervised]]:
    for part in plan.get("commands", ()):
        yield part, _unit(plan, part) if plan["systemd"] else _supervised(part)


def _states(plan: Order) -> dict[str, str]:
    return {part: keeper.state() for part, keeper in _keepers(plan)}


def _stop(plan: Order) -> None:
    with ThreadPoolExecutor(max_workers=64) as pool:
        list(pool.map(lambda item: item[1].stop(), _keepers(plan)))


def _log(plan: Order, part: str) -> Path:
    return Path(plan["run"], "logs", f"{part}.log")


def _tail(plan: Order, part: str, count: int) -> list[str]:
    with suppress(FileNotFoundError), _log(plan, part).open("rb") as file:
        file.seek(max(0, file.seek(0, os.SEEK_END) - _LOG_TAIL_BYTES))
        return file.read().decode(errors="replace").splitlines()[-count:]
    return []


def main() -> None:
    os.umask(0o077)
    action = {a.__name__: a for a in (check, up, status, logs, down, fetch, follow)}[sys.argv[1]]
    order = json.loads(sys.stdin.readline())
    try:
        with Path("agent.lock").open("w") as lock:
            if action in (up, down):  # Two at once could start a part twice.
                fcntl.flock(lock, fcntl.LOCK_EX)
            answer = action(order)
    except OSError as error:
        sys.exit(str(error))
    if answer is not None:
        print(f"\n{json.dumps(answer)}")


if __name__ == "__main__":
    main()
