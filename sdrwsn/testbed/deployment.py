"""Bringing an inventory's network up, looking at it, and taking it down."""

import io
import json
import shlex
import shutil
import tarfile
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from sdrwsn._errors import InputError, RunError
from sdrwsn.network.standalone import part_names
from sdrwsn.nodes.radios import check_may_transmit
from sdrwsn.stream.keys import Keys
from sdrwsn.testbed import plan, ports
from sdrwsn.testbed.inventory import Inventory
from sdrwsn.testbed.ssh import Remote
from sdrwsn.testbed.wheel import WHEEL_NAME, build_wheel

T = TypeVar("T")

_START_SECONDS = 40.0
_INSTALL = """set -e
mkdir -p -- "$1/environments" "$1/deployments/$2"; cd -- "$1"
folder=deployments/$2 env=environments/$3 python=$4 site=$5 wheel=$6; shift 6
if [ -e "$env/ready" ]; then cat >/dev/null; else
    "$python" -c 'import sys; sys.exit(sys.version_info < (3, 11) and "needs Python 3.11 or later")'
    "$python" -m venv --clear "$env" >&2
    cat >"$env/$wheel"
    [ -z "$site" ] || for lib in "$env"/lib/python*/site-packages; do
        printf '%s\\n' "$site" >"$lib/site-packages.pth"; done
    "$env/bin/python" -m pip install --quiet --force-reinstall --no-deps "$env/$wheel" >&2
    "$env/bin/python" -m pip install --quiet "$@" "$env/$wheel" >&2
    touch "$env/ready"; echo installed
fi
printf '%s' "$env" >"$folder/environment"
"""
# A host that was never brought up has no agent, and nothing to say.
_AGENT = """cd -- "$1/deployments/$2" 2>/dev/null && [ -e environment ] || exit 0
exec "../../$(cat environment)/bin/python" -P -m sdrwsn.testbed.agent "$3"
"""


class Deployment:
    """Its keys, and the epoch of the run in progress, are kept in a folder beside the inventory."""

    def __init__(self, inventory: Inventory, say: Callable[[str], None]) -> None:
        self.inventory, self._say = inventory, say
        config = inventory.keys.ssh_config
        self._remotes = {
            name: Remote(
                name,
                host.ssh or name,
                inventory.path.parent / Path(config).expanduser() if config else None,
            )
            for name, host in inventory.keys.hosts.items()
        }
        self._folder = inventory.path.parent / ".sdrwsn" / plan.slug(inventory.name)
        self._current = self._folder / "current.json"

    def describe(self) -> Iterator[str]:
        """What `up` would do, touching nothing here or there."""
        self._check_transmitters()
        for host, remote in self._remotes.items():
            yield f"{host}: ssh {shlex.quote(remote.target)}, installing in {self._place(host)[0]}"
            for arguments in plan.commands(self.inventory, host, int(time.time())).values():
                yield f"  sdrwsn {shlex.join(arguments)}"

    def up(self) -> None:
        """No host is changed until all have been reached, installed and checked."""
        inventory = self.inventory
        self._check_transmitters()
        shared = plan.shared_files(inventory)
        wheel = build_wheel()
        self._on_all(self._probe)
        versions = self._on_all(lambda host: self._install(host, wheel))
        self._on_all(
            lambda host: self._ask(host, "check", plan.needs(inventory, host, versions[host]))
        )

        keys = Keys(self._folder / "keys")
        keys.create(part_names(inventory.derived))
        (self._folder / ".gitignore").write_text("*\n")
        air = [shared, inventory.keys.seed, inventory.keys.frames]
        epoch_s = self._epoch(plan.digest(repr(air).encode()))
        answers = self._on_all(
            lambda host: self._ask(
                host, "up", plan.order(inventory, host, versions[host], epoch_s, keys)
            )
        )
        for host, answer in answers.items():
            self._say(
                f"{host}: started {', '.join(answer['started'])}"
                if answer["started"]
                else f"{host}: already running"
            )

    def wait_until_up(self) -> dict[str, Any]:
        """The status once it is good, once a part has failed, or after a while."""
        delay_s = self.inventory.derived.flowgraph.radio.start_delay_s
        deadline = time.monotonic() + _START_SECONDS + delay_s
        while True:
            status = self.status()
            failing = any(
                part["process"] in ("restarting", "unreachable") for part in status["parts"]
            )
            if status["ok"] or failing or time.monotonic() > deadline:
                return status
            time.sleep(0.5)

    def status(self) -> dict[str, Any]:
        answers, errors = self._try_all(lambda host: self._ask(host, "status"))
        inventory = self.inventory
        home = answers.get(inventory.host_of(inventory.detector), {})
        snapshot = home.get("snapshot") or {}
        current = (
            snapshot.get("final") or home.get("states", {}).get(inventory.detector) == "running"
        )
        health = {node["name"]: node["state"] for node in snapshot.get("nodes", ()) if current}
        if snapshot and current:
            health[inventory.detector] = (
                "finished" if snapshot["final"] else "up" if snapshot["air_seconds"] else "waiting"
            )
        parts = []
        for host, names in inventory.parts.items():
            answer = answers.get(host, {})
            for name in names:
                process = (
                    "unreachable"
                    if host in errors
                    else answer.get("states", {}).get(name, "stopped")
                )
                if process == "stopped" and health.get(name) != "finished":
                    health.pop(name, None)
                part = {"name": name, "host": host, "process": process, "health": health.get(name)}
                parts.append(part | {"last_words": answer.get("last_words", {}).get(name, [])})
        good = {("running", "up"), ("stopped", "finished")}
        return {
            "ok": all((part["process"], part["health"]) in good for part in parts),
            "parts": parts,
            "errors": list(errors.values()),
            "sources": snapshot.get("sources", []),
            "events": snapshot.get("events", []),
        }

    def logs(self, lines: int) -> tuple[dict[str, list[str]], list[str]]:
        answers, errors = self._try_all(lambda host: self._ask(host, "logs", {"lines": lines}))
        return {part: log for answer in answers.values() for part, log in answer.items()}, list(
            errors.values()
        )

    def fetch(self, folder: Path, overwrite: bool) -> None:
        """Each run's files from all hosts go into one folder, named for the time of its start."""
        if folder.exists() and not (folder.is_dir() and (overwrite or not any(folder.iterdir()))):
            raise InputError(f"{folder} exists; fetch into a new folder, or pass --force")
        folder.mkdir(parents=True, exist_ok=True)

        def fetch_from(host: str) -> None:
            with tempfile.TemporaryFile(dir=folder) as file:
                self._remotes[host].run(_AGENT, [*self._place(host), "fetch"], b"{}\n", file)
                if not file.seek(0, 2):
                    return
                file.seek(0)
                try:
                    with tarfile.open(fileobj=file) as archive:
                        _unpack(archive, folder)
                except tarfile.TarError as error:
                    raise RunError(
                        f"host {host}: what it sent cannot be unpacked: {error}"
                    ) from None

        self._on_all(fetch_from)

    def down(self) -> None:
        """Hosts that can be reached are stopped even if others cannot."""
        answers, errors = self._try_all(lambda host: self._ask(host, "down"))
        for host, answer in answers.items():
            self._say(f"{host}: stopped {', '.join(answer.get('stopped', ())) or 'nothing'}")
        self._current.unlink(missing_ok=True)
        if errors:
            raise RunError(
                "\n".join([*errors.values(), "what runs there may still be transmitting"])
            )

    def follow(self) -> Iterator[dict[str, Any]]:
        """The detector's snapshots, for ever, reconnecting as need be."""
        host, last_time = self.inventory.host_of(self.inventory.detector), None
        self._ask(host, "status")
        while True:
            with self._remotes[host].start(_AGENT, [*self._place(host), "follow"]) as process:
                assert process.stdin
                assert process.stdout
                try:
                    with suppress(BrokenPipeError):
                        process.stdin.write(b"{}\n")
                        process.stdin.close()
                    for line in process.stdout:
                        snapshot = (
                            json.loads(line)
                            if line.startswith(b"{") and line.endswith(b"}\n")
                            else None
                        )
                        if snapshot and snapshot["time"] != last_time:
                            last_time = snapshot["time"]
                            yield snapshot
                finally:
                    process.kill()
            time.sleep(1)

    def _check_transmitters(self) -> None:
        for name in self.inventory.derived.topology.transmitters:
            check_may_transmit(self.inventory.derived, name)

    def _epoch(self, air: str) -> int:
        """The run in progress goes on, unless what is on the air has changed."""
        with suppress(OSError, ValueError, KeyError):
            if (current := json.loads(self._current.read_text()))["air"] == air:
                return int(current["epoch_s"])
        derived = self.inventory.derived
        epoch_s = round(
            time.time() + derived.flowgraph.radio.start_delay_s * (not derived.uses_emulator)
        )
        self._current.write_text(json.dumps({"air": air, "epoch_s": epoch_s}))
        return epoch_s

    def _place(self, host: str) -> list[str]:
        # SSH starts in the home folder.
        return [
            self.inventory.keys.hosts[host].root.removeprefix("~/"),
            plan.slug(self.inventory.name),
        ]

    def _probe(self, host: str) -> None:
        arguments = [*self._place(host), self.inventory.keys.hosts[host].python]
        arguments.append(json.dumps(plan.ports(self.inventory, host)))
        script = '"$3" - "$1/deployments/$2/plan.json" "$4"'
        self._remotes[host].run(script, arguments, Path(ports.__file__).read_bytes())

    def _install(self, host: str, wheel: bytes) -> str:
        keys = self.inventory.keys.hosts[host]
        version = plan.digest(wheel + repr([keys.python, keys.site_packages]).encode())
        arguments = [version, keys.python, keys.site_packages or "", WHEEL_NAME, *keys.pip_options]
        if (
            self._remotes[host]
            .run(_INSTALL, [*self._place(host), *arguments], wheel)
            .endswith(b"installed\n")
        ):
            self._say(f"{host}: installed")
        return version

    def _ask(self, host: str, action: str, order: object = None) -> dict[str, Any]:
        given = json.dumps(order or {}).encode() + b"\n"
        printed = self._remotes[host].run(_AGENT, [*self._place(host), action], given)
        last_line = printed.strip().rpartition(b"\n")[2]  # A login script may print things too.
        return json.loads(last_line) if last_line.startswith(b"{") else {}

    def _try_all(self, work: Callable[[str], T]) -> tuple[dict[str, T], dict[str, str]]:
        answers, errors = {}, {}
        with ThreadPoolExecutor(max_workers=32) as pool:
            for host, future in {host: pool.submit(work, host) for host in self._remotes}.items():
                try:
                    answers[host] = future.result()
                except RunError as error:
                    errors[host] = str(error)
        return answers, errors

    def _on_all(self, work: Callable[[str], T]) -> dict[str, T]:
        answers, errors = self._try_all(work)
        if errors:
            raise RunError("\n".join(errors.values()))
        return answers


def _unpack(archive: tarfile.TarFile, folder: Path) -> None:
    """Plain files only, and only inside `folder`, whatever the host sends."""
    for member in archive:
        target = (folder / member.name).resolve()
        if not member.isfile() or not target.is_relative_to(folder.resolve()):
            raise tarfile.TarError(f"{member.name!r} is not a plain file of a run")
        target.parent.mkdir(parents=True, exist_ok=True)
        with target.open("wb") as file:
            shutil.copyfileobj(archive.extractfile(member) or io.BytesIO(), file)
