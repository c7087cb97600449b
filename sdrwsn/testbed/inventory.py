"""Inventories: which host runs which parts of a flowgraph, on which radios. See docs/testbed.md."""

import ipaddress
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

from msgspec import Meta

from sdrwsn._errors import InputError
from sdrwsn._text import printable_line, suggestion
from sdrwsn.capture.format import run_facts
from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.keys import to_table
from sdrwsn.config.loading import bundled_flowgraphs, load
from sdrwsn.config.schema import Table
from sdrwsn.config.toml_files import read_toml
from sdrwsn.config.topology import DESTINATION, selects
from sdrwsn.emulator.trace import load_trace
from sdrwsn.messages.addresses import FROM_PYTHON, STANDARD_STREAM
from sdrwsn.network.job import DETECTOR
from sdrwsn.network.standalone import part_names
from sdrwsn.nodes.devices import check_one_air, device_clash
from sdrwsn.nodes.payload import MAX_FRAMES, open_payloads
from sdrwsn.radio.profiles import EMULATOR


class HostKeys(Table, frozen=True):
    nodes: tuple[str, ...] = ()
    radios: dict[str, str] = {}  # noqa: RUF012 (msgspec copies it)
    ssh: str | None = None
    address: str | None = None
    python: str = "python3"
    root: str = ".local/share/sdrwsn"
    site_packages: str | None = None
    pip_options: tuple[str, ...] = ()
    environment: dict[str, str] = {}  # noqa: RUF012
    supervisor: Literal["auto", "systemd", "builtin"] = "auto"


class InventoryKeys(Table, frozen=True):
    flowgraph: str
    hosts: dict[str, HostKeys]
    version: Literal[1] = 1
    name: str | None = None
    settings: dict[str, Any] = {}  # noqa: RUF012
    seed: Annotated[int, Meta(ge=0)] = 0
    frames: Annotated[int, Meta(ge=1, le=MAX_FRAMES)] | None = None
    record_seconds: Annotated[float, Meta(ge=0, le=1e6)] = 0.0
    keep_mb: Annotated[float, Meta(ge=1, le=1e9)] = 1000.0
    stuck_seconds: Annotated[float, Meta(ge=2, le=1e6)] = 20.0
    port: Annotated[int, Meta(ge=1, le=65533)] = 7600
    ssh_config: str | None = None


@dataclass(frozen=True)
class Inventory:
    path: Path
    name: str
    keys: InventoryKeys
    derived: Derived
    parts: dict[str, list[str]]
    """For each host."""

    def host_of(self, *parts: str) -> str:
        return next(host for host, own in self.parts.items() if set(parts) & set(own))

    @property
    def receiver(self) -> str:
        """The name of the part that has the receiver."""
        return DETECTOR if any(DETECTOR in own for own in self.parts.values()) else DESTINATION


def read_inventory_keys(path: Path) -> InventoryKeys:
    """The file alone, which is all that stopping a deployment may depend on."""
    document = read_toml(path)
    try:
        return to_table(document, InventoryKeys)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def load_inventory(path: Path) -> Inventory:
    keys = read_inventory_keys(path)
    try:
        overrides = dict(_flattened(keys.settings))
        for host in keys.hosts.values():
            overrides |= {f"nodes.{node}.device": device for node, device in host.radios.items()}
        beside = path.parent / keys.flowgraph
        bundled = keys.flowgraph in bundled_flowgraphs() and not beside.is_file()
        derived = Derived(load(keys.flowgraph if bundled else beside, overrides, path.parent))
        parts = {name: _parts_of(derived, name, host) for name, host in keys.hosts.items()}
        inventory = Inventory(path, keys.name or printable_line(path.stem), keys, derived, parts)
        check_one_air(derived)
        if any(spec.on_wall_clock for spec in derived.radios.values()):
            raise InputError("clock=wall needs sdrwsn run, and cannot be deployed")
        for problem in _problems(inventory):
            raise InputError(problem)
        load_trace(derived)
        open_payloads(
            derived,
            keys.seed,
            run_facts(derived, keys.seed, keys.frames, MAX_FRAMES).frames,
        )
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    return inventory


def _flattened(settings: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    for key, value in settings.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _parts_of(derived: Derived, name: str, host: HostKeys) -> list[str]:
    every, parts = part_names(derived), []
    for selector in (*host.nodes, *host.radios):
        chosen = [selector] if selector in every else [p for p in every if selects(selector, p)]
        if not chosen:
            raise InputError(
                f"hosts.{name}: there is no node {selector!r}; {suggestion(selector, every)}"
            )
        parts += [part for part in chosen if part not in parts]
    return parts


def _problems(inventory: Inventory) -> Iterator[str]:
    derived, topology = inventory.derived, inventory.derived.topology
    placed = Counter(part for own in inventory.parts.values() for part in own)
    split = inventory.receiver == DETECTOR or any(name in placed for name in topology.antennas)
    needed = [*topology.transmitters, *([*topology.antennas, DETECTOR] if split else [DESTINATION])]
    if derived.uses_emulator:
        needed.append(EMULATOR)
    for part in dict.fromkeys([*needed, *placed]):
        if placed[part] != (part in needed):
            wanted = "one" if part in needed else "none"
            yield f"{part} is on {placed[part]} host(s), and must be on {wanted}"
    if split and not derived.uses_emulator and not derived.flowgraph.network.separate_destinations:
        yield "antennas with radios of their own need network.separate_destinations = true"
    for source, address in derived.message_inputs.items():
        if address in (STANDARD_STREAM, FROM_PYTHON):
            yield f"payload.messages_from.{source}: a deployed source needs a UDP or ZeroMQ address"
    for name, host in inventory.keys.hosts.items():
        serves = {EMULATOR, inventory.receiver} & set(inventory.parts[name])
        if serves and len(inventory.keys.hosts) > 1 and not host.address:
            yield f"hosts.{name}.address is missing: the IP address at which the others reach it"
        if host.address and not _is_ipv4(host.address):
            yield f"hosts.{name}.address must be an IPv4 address, not {host.address!r}"
        if serves and len(inventory.keys.hosts) > 1 and (host.address or "").startswith("127."):
            yield f"hosts.{name}.address is loopback, where the other hosts cannot reach it"
        if clash := device_clash(derived, inventory.parts[name]):
            yield f"hosts.{name}: {clash}"
        if not inventory.parts[name]:
            yield f"hosts.{name} has no nodes or radios"
        texts = [name, inventory.name, host.ssh or name, host.root, host.python]
        if not all(text and text.isprintable() for text in texts):
            yield f"hosts.{name}: a name or path is empty, or holds a control character"
        if not all(
            key.isidentifier() and value.isprintable() for key, value in host.environment.items()
        ):
            yield f"hosts.{name}.environment must map plain names to text on one line"


def _is_ipv4(address: str) -> bool:
    try:
        return not ipaddress.IPv4Address(address).is_unspecified
    except ValueError:
        return False
