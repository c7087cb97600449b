"""Classes of radio, and each node's settings once presets and overrides are applied."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import msgspec

from sdrwsn.config.schema import NodeRadio


@dataclass(frozen=True)
class RadioSpec:
    """The keys of `NodeRadio`, all filled in, and what the class of radio can do."""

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
    losses_per_s: float = 0.0
    loss_samples: int = 1000
    off_cycles: tuple[int, int] = (0, 0)
    keeps_time: bool = True
    transmits: bool = True

    @property
    def worst_ppm(self) -> float:
        return max(self.ppm, abs(self.exact_ppm or 0))


# Round figures typical of each class. They are not measurements of any one device.
PRESETS = {
    "ideal": RadioSpec(),
    "usrp": RadioSpec(
        "usrp",
        ppm=2.5,
        linewidth_hz=0.1,
        dc_dbfs=-60,
        iq_gain_db=0.05,
        iq_phase_deg=0.3,
        adc_bits=12,
    ),
    "pluto": RadioSpec(
        "pluto",
        ppm=25,
        jitter_s=5e-4,
        linewidth_hz=0.5,
        dc_dbfs=-50,
        iq_gain_db=0.1,
        iq_phase_deg=0.6,
        adc_bits=12,
        keeps_time=False,
    ),
    "rtl": RadioSpec(
        "rtl",
        ppm=50,
        linewidth_hz=2,
        dc_dbfs=-40,
        iq_gain_db=0.2,
        iq_phase_deg=1.5,
        adc_bits=8,
        keeps_time=False,
        transmits=False,
    ),
}


def resolve(layers: Iterable[NodeRadio]) -> RadioSpec:
    """Apply `layers` in order, later ones winning, over the last preset that they name."""
    keys: dict[str, Any] = {}
    for layer in layers:
        given = msgspec.structs.asdict(layer)
        keys |= {key: given[key] for key in NodeRadio.__struct_fields__ if given[key] is not None}
    return replace(PRESETS[keys.get("preset", "ideal")], **keys)
