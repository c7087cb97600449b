"""Bringing an inventory's network up, and looking at it."""

import json
import os
import shlex
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from sdrwsn._errors import InputError, RunError
from sdrwsn.capture.on_request import check_seconds
from sdrwsn.monitoring.freshness import STALE_SECONDS
from sdrwsn.network.standalone import part_names
from sdrwsn.nodes.devices import check_may_transmit
from sdrwsn.nodes.own_parts import check_parts
from sdrwsn.stream.keys import Keys
from sdrwsn.testbed import plan, ports
from sdrwsn.testbed.installing import install
from sdrwsn.testbed.inventory import Inventory
from sdrwsn.testbed.sites import AGENT, Site, Sites, fetch_from, try_all
from sdrwsn.testbed.wheel import build_wheel

_START_SECONDS = 40.0


class Deployment:
    """Repeating `up` carries on the same run, until it is taken down or the air changes."""

    def __init__(self, inventory: Inventory, say: Callable[[str], None]) -> None:
        self.inventory, self._say = inventory, say
        self._sites = Sites(inventory.path, inventory.keys, say)
        self._saying = threading.Lock()

    def describe(self) -> Iterator[str]:
        """What `up` would do, touching nothing here or there."""
        self._check_flowgraph()
        for site in self._sites.strays():
            yield f"{site.host}: no longer in the inventory, so it would be stopped"
        for host, site in self._sites.by_host.items():
            yield f"{host}: ssh {shlex.quote(site.target)}, installing in {site.root}"
            for arguments in plan.commands(self.inventory, host, int(time.time())).values():
                yield f"  sdrwsn {shlex.join(arguments)}"

    def up(self) -> None:
        """No host is changed until all have been reached, installed and checked."""
        inventory, sites = self.inventory, self._sites
        self._check_flowgraph()
        air = [plan.shared_files(inventory), inventory.keys.seed, inventory.keys.frames]
        wheel = build_wheel()
        if sites.strays():  # They may hold the ports.
            sites.take_up()
        sites.on_all(self._probe)
        prepared = sites.on_all(lambda site: self._prepare(site, wheel))

        sites.take_up()
        keys = Keys(sites.state / "keys")
        keys.create(part_names(inventory.derived))
        epoch_s = self._epoch(plan.digest(repr(air).encode()))
        if self._receiver_site.ask("status").get("finished") == plan.run_folder(epoch_s):
            self._say("this run has finished; deploy down, then up, starts another")
            return

        def start(site: Site) -> None:
            version, held = prepared[site.host]
            self._start(site, plan.order(inventory, site.host, version, epoch_s, keys), held)

        sites.on_all(start)

    def record(self, seconds: float, folder: Path) -> None:
        """Have the running receiver take a capture, and copy that to `folder`."""
        check_seconds(seconds)
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not existing.is_dir() or not os.access(existing, os.W_OK):
            raise InputError(f"cannot record into {folder}: {existing} is not a writable folder")
        if folder.exists() and any(folder.iterdir()):
            raise InputError(f"{folder} exists; record into a new folder")
        home = self._receiver_site
        if not home.ask("status").get("records"):
            raise RunError(f"host {home.host} runs no receiver of this version; deploy up first")
        self._say_of(home, f"recording {seconds:g} s")
        answer = home.ask("record", {"seconds": seconds})
        problem = answer.get("error")
        if "folder" in answer:
            folder.mkdir(parents=True, exist_ok=True)
            fetch_from(home, folder, answer["folder"])
            problem = problem and f"{problem}; {folder} has the first {answer['seconds']:.3g} s"
        if problem:
            raise RunError(f"host {home.host}: {problem}")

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
        inventory, sites = self.inventory, self._sites.by_host
        answers, errors = try_all(sites.values(), lambda site: site.ask("status"))
        home = answers.get(self._receiver_site, {})
        snapshot = home.get("snapshot") or {}
        current = (
            snapshot.get("final") or home.get("states", {}).get(inventory.receiver) == "running"
        )
        age_s = snapshot.get("age_s", 0.0)
        stale = not snapshot or (age_s > STALE_SECONDS and not home.get("finished"))
        health = _health(snapshot, inventory.receiver, stale) if snapshot and current else {}
        problems = [*snapshot.get("problems", ())] if current else []
        problems += [
            {"since": None, "text": f"the disk of host {site.host} is full"}
            for site, answer in answers.items()
            if answer.get("disk_full")
        ]
        parts = []
        for host, names in inventory.parts.items():
            answer = answers.get(sites[host], {})
            for name in names:
                process = (
                    "unreachable"
                    if sites[host] in errors
                    else answer.get("states", {}).get(name, "stopped")
                )
                if process == "stopped" and health.get(name) != "finished":
                    health.pop(name, None)
                part = {"name": name, "host": host, "process": process, "health": health.get(name)}
                parts.append(part | {"last_words": answer.get("last_words", {}).get(name, [])})
        good = {("running", "up"), ("stopped", "finished")}
        files = [source["file"] for source in snapshot.get("sources", []) if "file" in source]
        all_good = all((part["process"], part["health"]) in good for part in parts)
        all_good &= all(file["whole"] for file in files if file["coded"])
        return {
            "ok": all_good and not stale and not problems,
            "age_s": age_s if snapshot else None,
            "stale": stale,
            "problems": problems,
            "parts": parts,
            "errors": list(errors.values()),
            "sources": snapshot.get("sources", []),
            "events": snapshot.get("events", []),
        }

    def follow(self) -> Iterator[dict[str, Any]]:
        """The receiver's snapshots, for ever, reconnecting as need be."""
        home, last_time = self._receiver_site, None
        home.ask("status")
        while True:
            with home.remote.start(AGENT, [home.root, home.folder, "follow"]) as process:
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

    @property
    def _receiver_site(self) -> Site:
        return self._sites.by_host[self.inventory.host_of(self.inventory.receiver)]

    def _check_flowgraph(self) -> None:
        check_parts(self.inventory.derived)
        for name in self.inventory.derived.topology.transmitters:
            check_may_transmit(self.inventory.derived, name)

    def _epoch(self, air: str) -> int:
        """The run in progress goes on, unless what is on the air has changed."""
        with suppress(OSError, ValueError, KeyError):
            if (current := json.loads(self._sites.current_run.read_text()))["air"] == air:
                return int(current["epoch_s"])
            self._say("the flowgraph, or a file that it names, has changed: a new run starts")
        derived = self.inventory.derived
        delay_s = 0 if derived.uses_emulator else derived.flowgraph.radio.start_delay_s
        epoch_s = round(time.time() + delay_s)
        self._sites.current_run.write_text(json.dumps({"air": air, "epoch_s": epoch_s}))
        return epoch_s

    def _probe(self, site: Site) -> None:
        python, wanted = (
            self.inventory.keys.hosts[site.host].python,
            plan.ports(self.inventory, site.host),
        )
        script = '"$3" - "$1/deployments/$2/plan.json" "$4"'
        site.run(script, [python, json.dumps(wanted)], Path(ports.__file__).read_bytes())
        self._say_of(site, "reached")

    def _prepare(self, site: Site, wheel: bytes) -> tuple[str, dict[str, str]]:
        """Install and check one host. Gives its version, and digests of the files that it has."""
        say, started = partial(self._say_of, site), time.monotonic()
        try:
            version, is_new = install(site, self.inventory.keys.hosts[site.host], wheel, say)
            needs = plan.needs(self.inventory, site.host, version)
            if is_new and needs["compiles"]:
                say("compiling")
            held = site.ask("check", needs)["files"]
        except RunError:
            say("failed")  # The cause follows when the other hosts are done.
            raise
        say(f"ready after {time.monotonic() - started:.0f} s" if is_new else "nothing to install")
        return version, held

    def _start(self, site: Site, order: dict[str, Any], held: dict[str, str]) -> None:
        order = plan.without_files(order, held)
        sent = [name for name, content in order["files"].items() if content is not None]
        if held and sent:
            self._say_of(site, f"sending {', '.join(sent)}")
        started = site.ask("up", order)["started"]
        self._say_of(site, f"started {', '.join(started)}" if started else "already running")

    def _say_of(self, site: Site, text: str) -> None:
        with self._saying:
            self._say(f"{site.host}: {text}")


def _health(snapshot: dict[str, Any], receiver: str, stale: bool) -> dict[str, str]:
    """Each part's state. What a receiver last said of the others is not believed for long."""
    if stale and snapshot.get("host_time", 0) > snapshot["time"] + STALE_SECONDS:
        return {receiver: "silent"}
    if snapshot["final"]:
        own = "silent" if snapshot.get("cut_short") else "finished"
    elif not snapshot.get("receiving", snapshot["air_seconds"]):
        own = "waiting"
    else:
        own = "stalled" if stale else "up"
    return {node["name"]: node["state"] for node in snapshot["nodes"]} | {receiver: own}
