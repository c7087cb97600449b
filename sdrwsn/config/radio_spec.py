"""Classes of radio, and each node's settings once presets and overrides are applied."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

import msgspec

from sdrwsn.config.schema import NodeRadio
from sdrwsn.radio.profiles import (
    EMULATOR,
    VIRTUAL_DRIVER,
    Profile,
    device_arguments,
    preset_of,
    profiles,
)


@dataclass(frozen=True)
class RadioSpec:
    """The keys of `NodeRadio`, all filled in."""

    device: str = EMULATOR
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
    exact_ppm: float | None = None
    start_cycles: float = 1.0
    jitter_s: float = 1e-4
    linewidth_hz: float = 0.0
    dc_dbfs: float | None = None
    iq_gain_db: float = 0.0
    iq_phase_deg: float = 0.0
    clip_dbfs: float | None = None
    adc_bits: int | None = None
    tx_latency_samples: float = 0.0
    rx_latency_samples: float = 0.0
    leak_db: float | None = None
    losses_per_s: float = 0.0
    loss_samples: int = 1000
    off_cycles: tuple[int, int] = (0, 0)

    @property
    def profile(self) -> Profile:
        return profiles()[self.preset]

    @property
    def worst_ppm(self) -> float:
        return max(self.ppm, abs(self.exact_ppm or 0))

    @property
    def is_virtual(self) -> bool:
        return device_arguments(self.device).get("driver") == VIRTUAL_DRIVER

    @property
    def needs_emulator(self) -> bool:
        """A virtual radio that names its own emulator is, to this network, like any hardware."""
        attached = self.is_virtual and "emulator" not in device_arguments(self.device)
        return attached or self.device == EMULATOR


def resolve(layers: Iterable[NodeRadio]) -> RadioSpec:
    """Apply `layers` in order, later ones winning, over the device's preset or the named one."""
    keys: dict[str, Any] = {}
    for layer in layers:
        given = msgspec.structs.asdict(layer)
        keys |= {key: given[key] for key in NodeRadio.__struct_fields__ if given[key] is not None}
    keys["preset"] = preset_of(keys.get("device", "")) or keys.get("preset", "ideal")
    return RadioSpec(**profiles()[keys["preset"]].typical | keys)
