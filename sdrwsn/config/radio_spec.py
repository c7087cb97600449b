"""Each node's radio as its user knows it, once presets and overrides are applied."""

from dataclasses import dataclass, fields
from typing import Any, Literal, TypeVar

import msgspec

from sdrwsn.config.schema import NodeRadio, Tables
from sdrwsn.config.topology import Topology, selects
from sdrwsn.radio.profiles import (
    EMULATOR,
    VIRTUAL_DRIVER,
    Profile,
    device_arguments,
    on_virtual_time,
    preset_of,
    profiles,
)

# A node sends only between reads. The rest of its time is for computing, USB and the scheduler.
_READ_SHARE_OF_LEAD = 1 / 8
# An untimed burst leaves up to a read late. Reads are as long as may be, since few are buffered.
_READ_SHARE_OF_JITTER = 1 / 2
_LEAST_UNTIMED_READ = 256  # Shorter ones would come faster than USB can answer.
_LONGEST_READ = 65_536


@dataclass(frozen=True)
class RadioSpec:
    """Settings, and then the limits of a data sheet."""

    device: str = EMULATOR
    tx_power_db: float = 0.0
    tx_gain_db: float | None = None
    rx_gain_db: float | None = None
    tx_antenna: str | None = None
    rx_antenna: str | None = None
    tuning_offset_hz: float = 0.0
    clock_source: str | None = None
    time_source: str = "external"
    tx_advance_samples: float | Literal["auto"] = "auto"
    preset: str = "ideal"
    ppm: float = 0.0
    jitter_s: float = 1e-4
    linewidth_hz: float = 0.0
    max_latency_samples: float = 0.0

    @property
    def profile(self) -> Profile:
        return profiles()[self.preset]

    @property
    def worst_ppm(self) -> float:
        return self.ppm

    @property
    def is_virtual(self) -> bool:
        return device_arguments(self.device).get("driver") == VIRTUAL_DRIVER

    @property
    def on_wall_clock(self) -> bool:
        """A virtual radio whose time does not wait for the host."""
        return self.is_virtual and not on_virtual_time(self.device)

    def read_samples(self, lead_samples: int, sample_rate_hz: float) -> int:
        """The most that it should wait for in one read, if it transmits. A power of two."""
        most: float = lead_samples * _READ_SHARE_OF_LEAD
        if not self.profile.timed_transmit:
            most = max(self.jitter_s * sample_rate_hz * _READ_SHARE_OF_JITTER, _LEAST_UNTIMED_READ)
        return 1 << (int(min(most, _LONGEST_READ)).bit_length() - 1)

    @property
    def needs_emulator(self) -> bool:
        """A virtual radio that names its own emulator is, to this network, like any hardware."""
        attached = self.is_virtual and "emulator" not in device_arguments(self.device)
        return attached or self.device == EMULATOR


Spec = TypeVar("Spec", bound=RadioSpec)


def resolve_radios(tables: Tables, topology: Topology, kind: type[Spec]) -> dict[str, Spec]:
    """Each transmitter's and antenna's. Narrower names win, then `[radio]`, then the preset."""
    overrides = sorted(tables.nodes.items(), key=lambda item: len(item[0]))
    layers = [("", _given(tables.radio)), *((name, _given(keys)) for name, keys in overrides)]
    wanted, radios = {field.name for field in fields(kind)}, {}
    for name in (*topology.transmitters, *topology.antennas):
        keys: dict[str, Any] = {}
        for selector, given in layers:
            if not selector or selects(selector, name):
                keys |= given
        keys["preset"] = preset_of(keys.get("device", "")) or keys.get("preset", "ideal")
        keys = profiles()[keys["preset"]].typical | keys
        radios[name] = kind(**{key: keys[key] for key in wanted & keys.keys()})
    return radios


def _given(layer: NodeRadio) -> dict[str, Any]:
    keys = msgspec.structs.asdict(layer)
    return {key: keys[key] for key in NodeRadio.__struct_fields__ if keys[key] is not None}
