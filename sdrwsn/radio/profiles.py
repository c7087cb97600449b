"""What each class of radio can do, from the files in hardware/profiles."""

from functools import cache
from typing import Any

import msgspec

from sdrwsn._data import data_folder

EMULATOR, VIRTUAL_DRIVER = "emulator", "sdrwsn"
_ALL_MODES = ("shared", "beacon", "burst")


class Profile(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    driver: str
    sync: dict[str, tuple[str, ...]]
    """For each role that it can take, the modes."""
    typical: dict[str, Any]
    install: str = ""
    """What provides its SoapySDR module."""
    starting_gains: dict[str, float] = {}
    """For a cable with 50 dB of attenuation: about -10 dBm at full scale, and heard well."""
    named_by: tuple[str, ...] = ()
    """The only arguments that choose among a host's devices, if `serial` does not."""
    timestamps: bool = False
    timestamped_channels: int = 1024
    timed_transmit: bool = False
    full_duplex: bool = True
    burst_multiple: int = 1
    send_queue_samples: int = 0
    failed_write_count: int | None = None
    closing_zeros: int = 8
    """So that a burst ends in silence, and has left the radio's filters before it is muted."""
    buffer_argument: str | None = None
    """The stream argument that sets how many samples move at once."""
    least_buffer_samples: int = 1
    send_buffer_samples: int = 0
    """If set, the driver pads the end of each burst to fill a buffer of this size."""

    def buffer_arguments(self, num_samples: int) -> dict[str, str]:
        size = max(num_samples, self.least_buffer_samples)
        return {self.buffer_argument: str(size)} if self.buffer_argument else {}


@cache
def profiles() -> dict[str, Profile]:
    """By preset name. "ideal" also stands for any other driver, which is asked what it can do."""
    roles: dict[str, tuple[str, ...]] = dict.fromkeys(
        ("source", "relay", "destination"), _ALL_MODES
    )
    found = {"ideal": Profile("", roles, {}, timestamps=True, timed_transmit=True)}
    for path in sorted(data_folder("hardware/profiles").glob("*.toml")):
        found[path.stem] = msgspec.toml.decode(path.read_bytes(), type=Profile)
    return found


def device_arguments(device: str) -> dict[str, str]:
    """The keys of a SoapySDR device string."""
    pairs = (part.partition("=") for part in device.split(",") if part.strip())
    return {key.strip(): value.strip() for key, _, value in pairs}


def on_virtual_time(device: str) -> bool:
    """Whether its time waits for the host, as no real radio's does."""
    arguments = device_arguments(device)
    return arguments.get("driver") == VIRTUAL_DRIVER and arguments.get("clock") != "wall"


def preset_of(device: str) -> str | None:
    arguments = device_arguments(device)
    driver = arguments.get("like") or arguments.get("remote:driver") or arguments.get("driver")
    return next((name for name, p in profiles().items() if driver and p.driver == driver), None)
