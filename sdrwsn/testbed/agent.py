"""What deploy runs on each host, in the deployment's folder: one JSON order in, an answer out."""

import base64
import fcntl
import io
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

from sdrwsn._digests import sha256_of
from sdrwsn._disk import last_lines, open_halves, replace_json
from sdrwsn._processes import RUN_MODULE, SAFE_PATH
from sdrwsn.monitoring.freshness import age_seconds
from sdrwsn.monitoring.trend import points_in
from sdrwsn.testbed.asking import RECORD_SOCKET, ask_for_capture
from sdrwsn.testbed.attendant import Care
from sdrwsn.testbed.housekeeping import LOGS_SHARE, trim_environments, trim_runs
from sdrwsn.testbed.supervisor import Supervised
from sdrwsn.testbed.units import Systemd, unit_text

Order = dict[str, Any]
_PLAN = Path("plan.json")
_LOG_TAIL_BYTES = 2**18
_LEAST_FREE_BYTES = 2**16  # A full disk may still have a few blocks.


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
        _inherit_kernels(running.get("version"))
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
    return {"files": {name: sha256_of(path) for name, path in _config().items()}}


def up(order: Order) -> Order:
    """Start what is not running. If the plan has changed, everything is restarted."""
    plan = {key: value for key, value in order.items() if key != "files"}
    old = _plan()
    if old.get("identity") == plan["identity"]:
        plan["systemd"] = old["systemd"]
    else:
        _stop(old)
        plan["systemd"] = plan["supervisor"] != "builtin" and Systemd.is_usable()
        _place(order["files"])
    Path("locks").mkdir(exist_ok=True)
    Path(plan["run"], "logs").mkdir(parents=True, exist_ok=True)
    trim_runs(Path(plan["run"]), plan["keep_bytes"])
    replace_json(_PLAN, json.dumps(plan).encode())
    trim_environments(Path("../.."))
    started = [part for part, state in _states(plan).items() if state == "stopped"]
    for part in started:
        command = [sys.executable, "-c", RUN_MODULE, "sdrwsn", *plan["commands"][part]]
        log_bytes = int(LOGS_SHARE * plan["keep_bytes"] / len(plan["commands"]))
        care = Care(_log(plan, part).absolute(), log_bytes, plan["stuck_seconds"])
        details = command, Path.cwd(), care, plan["environment"]
        if plan["systemd"]:
            _unit(plan, part).start(unit_text(f"sdrwsn {part} of {plan['name']}", *details))
        else:
            _supervised(part).start(*details)
    _trim_dependencies(Path("../.."))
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
        "disk_full": shutil.disk_usage(".").free < _LEAST_FREE_BYTES,
        "finished": finished and plan["run"],
        "records": bool(plan.get("identity")) and RECORD_SOCKET in json.dumps(plan["commands"]),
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
        replace_json(_PLAN, json.dumps(plan | {"identity": None}).encode())
    return {"stopped": stopped}


def record(order: Order) -> Order:
    # Printing fails once the user has gone, which ends the capture.
    return ask_for_capture(RECORD_SOCKET, order["seconds"], lambda: print(flush=True))


def fetch(order: Order) -> None:
    top = Path(order.get("folder", "runs"))
    with tarfile.open(fileobj=sys.stdout.buffer, mode="w|") as archive:
        for path in sorted(top.rglob("*")):
            if path.is_file() and not path.is_symlink() and not path.name.startswith("."):
                _send(archive, path, top)


def _send(archive: tarfile.TarFile, path: Path, top: Path) -> None:
    """Files are opened first, so that one that is replaced or rotated meanwhile is sent whole."""
    if path.suffix == ".1" and path.with_suffix("").is_file():
        return  # It has gone with its newer half.
    for half, file in open_halves(path):
        entry = tarfile.TarInfo(str(half.relative_to(top)))
        if half.suffix == ".json":  # Its blocks will soon be written over.
            entry.size = len(content := file.read())
            archive.addfile(entry, io.BytesIO(content))
        else:
            entry.size = os.fstat(file.fileno()).st_size
            archive.addfile(entry, file)


def follow(_: Order) -> None:
    past = {"past": points_in(Path(_plan().get("run", ""), "metrics.jsonl"))}
    while True:  # Until the connection closes.
        snapshot = _snapshot(_plan())
        print(json.dumps(snapshot and snapshot | past), flush=True)
        past = {} if snapshot else past
        time.sleep(0.25)


def _plan() -> Order:
    return json.loads(_PLAN.read_text()) if _PLAN.exists() else {}


def _config() -> dict[str, Path]:
    files = (path for path in Path("config").rglob("*") if path.is_file())
    return {path.relative_to("config").as_posix(): path for path in files}


def _place(files: dict[str, str | None]) -> None:
    """None stands for a file that is here already."""
    for name, path in _config().items():
        if name not in files:
            path.unlink()
            with suppress(OSError):
                os.removedirs(path.parent)
    for name, content in files.items():
        if content is not None:
            Path("config", name).parent.mkdir(parents=True, exist_ok=True)
            Path("config", name).write_bytes(base64.b64decode(content))


def _trim_dependencies(root: Path) -> None:
    """Remove those that no environment uses, and no deployment is installing."""
    with suppress(OSError):
        present = set(root.glob("dependencies/*"))  # First: a note is made before its folder.
        users = [*root.glob("environments/*/"), *root.glob("deployments/*/")]
        notes = filter(Path.exists, (user / "dependencies" for user in users))
        for folder in present - {root / note.read_text() for note in notes}:
            (folder / "ready").unlink(missing_ok=True)
            shutil.rmtree(folder)


def _inherit_kernels(version: str | None) -> None:
    """A kernel's file is named for all that it was compiled from, so a stale one is never used."""
    new = Path(sys.prefix)
    old = new.with_name(version or new.name)
    for path in old.glob("lib/*/site-packages/sdrwsn/**/*.nbc"):
        with suppress(OSError):  # It can be compiled instead.
            shutil.copyfile(path, new / path.relative_to(old))


def _snapshot(plan: Order) -> Order | None:
    """With its age, which no other host's clock could tell."""
    with suppress(FileNotFoundError, ValueError):  # A reader that was held up may find it torn.
        snapshot = json.loads(Path(plan.get("run", ""), "status.json").read_bytes())
        snapshot.pop("health", None)
        return snapshot | {"age_s": age_seconds(snapshot), "host_time": time.time()}
    return None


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
    return last_lines(_log(plan, part), _LOG_TAIL_BYTES)[-count:]


def main() -> None:
    os.umask(0o077)
    actions = check, up, status, logs, down, record, fetch, follow
    action = {a.__name__: a for a in actions}[sys.argv[1]]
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
