"""What each host of an inventory is to be given, and to run."""

import base64
import hashlib
import io
import json
import re
import time
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from sdrwsn._errors import InputError
from sdrwsn._text import printable_line
from sdrwsn.config.parts import change_parts
from sdrwsn.config.topology import DESTINATION
from sdrwsn.emulator.trace import load_trace
from sdrwsn.network.job import DETECTOR
from sdrwsn.network.standalone import part_names
from sdrwsn.plugins.importing import sources_of
from sdrwsn.plugins.names import ClassName
from sdrwsn.plugins.part import Part
from sdrwsn.radio.profiles import EMULATOR
from sdrwsn.stream.keys import Keys
from sdrwsn.testbed.asking import RECORD_SOCKET
from sdrwsn.testbed.housekeeping import METRICS_SHARE
from sdrwsn.testbed.inventory import Inventory

_MAX_PAYLOAD_BYTES = 2**28
_EMULATOR_WAIT_SECONDS = 30


def slug(name: str) -> str:
    """A name that is safe for a file or a unit. Different names stay different."""
    plain = re.sub(r"[^A-Za-z0-9_]+", "-", name).strip("-")[:40]
    mark = digest(name.encode(errors="surrogateescape"))[:8]
    return name if plain == name else f"{plain}-{mark}".lstrip("-")


def site_name(deployment: str, host: str) -> str:
    """With the host in it, since hosts may share a home folder."""
    return f"{slug(deployment)}.{slug(host)}"


def digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def shared_files(inventory: Inventory) -> dict[str, bytes]:
    """The flowgraph, with all settings and devices applied, and the files that it names."""
    derived, files = inventory.derived, {}
    document = derived.flowgraph.to_dict()
    for index, name in enumerate(derived.flowgraph.payload.files):
        if name:
            if Path(name).stat().st_size > _MAX_PAYLOAD_BYTES:
                raise InputError(f"{name}: deploy sends files of up to 256 MiB")
            copy = f"source-{index + 1}{printable_line(Path(name).suffix)}"
            document["payload"]["files"][index] = copy
            files[copy] = Path(name).read_bytes()
    document["channel"]["trace"] = document["channel"]["k7"] = None
    if (trace := load_trace(derived)) is not None:
        np.save(buffer := io.BytesIO(), trace)
        document["channel"]["trace"], files["trace.npy"] = "trace.npy", buffer.getvalue()
    change_parts(document, partial(_ship, files, {p.given: p for p in derived.parts.own}))
    text = tomli_w.dumps(_without_nulls(document))
    return files | {_flowgraph_file(inventory): text.encode()}


def _ship(files: dict[str, bytes], parts: dict[str, Part], given: str) -> str:
    """Add a part's own code to `files`, and give its name beside them. Installed code stays."""
    name, file = ClassName.parse(given), parts[given].file if given in parts else None
    if not name or not file:
        return given
    sources = sources_of(file)
    folder = Path("parts", sources.digest[:8])
    files |= {(folder / path).as_posix(): content for path, content in sources.files.items()}
    return f"{folder / file.relative_to(sources.root)}:{name.attribute}"


def commands(inventory: Inventory, host: str, epoch_s: int) -> dict[str, list[str]]:
    """Each part's arguments to sdrwsn, with paths relative to the deployment's folder."""
    keys, run, result = inventory.keys, run_folder(epoch_s), {}
    flowgraph, hubs = f"config/{_flowgraph_file(inventory)}", _hubs(inventory)
    addresses = {hub: f"tcp://{address}:{port}" for hub, (address, port) in hubs.items()}
    common = ["--detector", addresses[DETECTOR], "--keys", "config/keys", "--seed", str(keys.seed)]
    common += ["--frames", str(keys.frames)] if keys.frames else []
    for part in inventory.parts[host]:
        if part == EMULATOR:
            own = ["--listen", addresses[EMULATOR], "--wait", str(_EMULATOR_WAIT_SECONDS)]
            result[part] = ["emulator", flowgraph, *common, *own, "--state", run]
            continue
        result[part] = ["node", flowgraph, part, *common, "--epoch", str(epoch_s)]
        result[part] += ["--emulator", addresses[EMULATOR]] if EMULATOR in addresses else []
        if part in (DETECTOR, DESTINATION):
            result[part] += ["--state", run, "--metrics-mb", f"{METRICS_SHARE * keys.keep_mb:g}"]
            result[part] += ["--record-socket", RECORD_SOCKET]
            if inventory.derived.flowgraph.payload.files:
                result[part] += ["--receive", f"{run}/received", "--force"]
            if keys.record_seconds:
                seconds = str(keys.record_seconds)
                result[part] += ["--record", f"{run}/captures", "--record-seconds", seconds]
    return result


def ports(inventory: Inventory, host: str) -> list[tuple[str, int]]:
    parts, hubs = inventory.parts[host], _hubs(inventory)
    listening = [hubs[EMULATOR]] if EMULATOR in parts else []
    if inventory.receiver in parts:
        address, port = hubs[DETECTOR]
        if inventory.receiver == DETECTOR:
            listening.append((address, port))
        listening.append((address, port + 1))
    return listening


def needs(inventory: Inventory, host: str, version: str) -> dict[str, Any]:
    """What the agent checks before anything is started."""
    parts, derived = inventory.parts[host], inventory.derived
    with_radio = [part for part in parts if part not in (EMULATOR, DETECTOR)]
    return {
        "version": version,
        "ports": ports(inventory, host),
        "supervisor": inventory.keys.hosts[host].supervisor,
        "environment": {"OPENBLAS_NUM_THREADS": "1"} | inventory.keys.hosts[host].environment,
        "devices": any(derived.radio_of(part).device != EMULATOR for part in with_radio),
        "compiles": bool({EMULATOR, inventory.receiver, *derived.decoding_relays} & set(parts)),
    }


def order(
    inventory: Inventory, host: str, version: str, epoch_s: int, keys: Keys
) -> dict[str, Any]:
    """Everything for one host. It gets every public key, and the secrets of its own parts only."""
    files = shared_files(inventory)
    files |= {f"keys/{name}.public": keys.public(name) for name in part_names(inventory.derived)}
    own = set(inventory.parts[host])
    if inventory.receiver in own:
        own.add(DETECTOR)
    files |= {f"keys/{name}.secret": keys.secret(name) for name in sorted(own)}
    plan = needs(inventory, host, version) | {
        "name": inventory.name,
        "unit_prefix": f"sdrwsn-{site_name(inventory.name, host)}",
        "run": run_folder(epoch_s),
        "keep_bytes": round(1e6 * inventory.keys.keep_mb),
        "stuck_seconds": inventory.keys.stuck_seconds,
        "commands": commands(inventory, host, epoch_s),
        "files": {name: base64.b64encode(content).decode() for name, content in files.items()},
    }
    return plan | {"identity": digest(json.dumps(plan).encode())}


def without_files(order: dict[str, Any], held: dict[str, str]) -> dict[str, Any]:
    """With None for each file that the host has already. `held` gives their SHA-256."""

    def is_held(name: str, content: str) -> bool:
        return held.get(name) == hashlib.sha256(base64.b64decode(content)).hexdigest()

    files = {name: None if is_held(name, text) else text for name, text in order["files"].items()}
    return order | {"files": files}


def run_folder(epoch_s: int) -> str:
    return time.strftime("runs/%Y%m%dT%H%M%SZ", time.gmtime(epoch_s))


def _hubs(inventory: Inventory) -> dict[str, tuple[str, int]]:
    def address(part: str) -> str:
        return inventory.keys.hosts[inventory.host_of(part)].address or "127.0.0.1"

    hubs = {DETECTOR: (address(inventory.receiver), inventory.keys.port + 1)}
    if inventory.derived.uses_emulator:
        hubs[EMULATOR] = (address(EMULATOR), inventory.keys.port)
    return hubs


def _flowgraph_file(inventory: Inventory) -> str:
    return f"{printable_line(inventory.derived.flowgraph.name)}.toml"


def _without_nulls(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _without_nulls(item) for key, item in value.items() if item is not None}
    return [_without_nulls(item) for item in value] if isinstance(value, list) else value
