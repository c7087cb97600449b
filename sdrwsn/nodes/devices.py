"""Giving a node the radio that the flowgraph names."""

import time
from collections.abc import Callable, Collection
from dataclasses import dataclass, replace

from sdrwsn._errors import InputError
from sdrwsn.config.node_view import NodeView
from sdrwsn.config.radio_spec import RadioSpec
from sdrwsn.config.topology import DESTINATION
from sdrwsn.nodes.ending import EndingRadio
from sdrwsn.radio.base import Radio
from sdrwsn.radio.emulated import EmulatorRadio
from sdrwsn.radio.profiles import EMULATOR, device_arguments, on_virtual_time
from sdrwsn.radio.soapy.device import DeviceSettings
from sdrwsn.stream.peers import Endpoint

# Radios on one host start within about this of each other.
_START_SPREAD_SECONDS = 0.5
_LATE_START_SECONDS = 10.0  # A run that ended longer ago than this was given a stale --epoch.


@dataclass(frozen=True)
class Setting:
    """Where and when a network's nodes meet."""

    emulator: Endpoint | None
    epoch_s: int
    """The host's time, in whole seconds, of sample time 0."""
    num_samples: int
    end_time: Callable[[], int] | None = None
    """For a run that may end sooner, once its messages have."""


def choose_epoch(view: NodeView) -> int:
    """Late enough for every device to open. Virtual time jumps there, so it can be generous."""
    delay_s = 3600 if view.waits_for_host else view.start_delay_s
    return round(time.time() + delay_s + 0.5)


def check_one_air(view: NodeView) -> None:
    emulated = [name for name, spec in view.radios.items() if spec.needs_emulator]
    if emulated and not view.uses_emulator:
        raise InputError(
            f"{emulated[0]} is on the emulator, where nodes on hardware cannot hear it; give every "
            "node a device"
        )


def check_radios(view: NodeView) -> None:
    """For a network that is to run whole on this host."""
    check_one_air(view)
    for name in view.radios:
        check_may_transmit(view, name)
    if clash := device_clash(view, view.radios):
        raise InputError(clash)


def device_clash(view: NodeView, parts: Collection[str]) -> str | None:
    """What is wrong if two of one host's `parts` would open the same device."""
    owners: dict[str, RadioSpec] = {}
    antennas = view.topology.antennas
    sharing = () if view.network.separate_destinations else antennas[1:]
    for name, spec in view.radios.items():
        here = name in parts or (DESTINATION in parts and name in antennas)
        if not here or spec.needs_emulator or name in sharing:
            continue
        for owner, other in owners.items():
            if _may_be_one_device(spec, other):
                key = (*spec.profile.named_by, "serial")[0]
                return f"{owner} and {name} both use {other.device}; add each one's {key}="
        owners[name] = spec
    return None


def _may_be_one_device(first: RadioSpec, second: RadioSpec) -> bool:
    keys = first.profile.named_by
    arguments = [device_arguments(spec.device) for spec in (first, second)]
    if not keys or any(given["driver"] != first.profile.driver for given in arguments):
        return first.device == second.device
    # The driver reads no other argument, and with none of these it opens the first that it finds.
    names = [[(key, given[key]) for key in keys if key in given] for given in arguments]
    return not all(names) or names[0] == names[1]


def check_may_transmit(view: NodeView, name: str) -> None:
    spec = view.radios.get(name)
    if spec is None or spec.device == EMULATOR or name not in view.topology.transmitters:
        return
    needed = {
        "radio.frequency_hz": view.given_frequency_hz,
        "radio.tx_gain_db": spec.tx_gain_db,
    }
    if unset := [key for key, value in needed.items() if value is None]:
        raise InputError(
            f"{name} would transmit on {spec.device}: set {' and '.join(unset)} first, to what you "
            f"are allowed to use there{starting_gains(spec)}"
        )


def starting_gains(spec: RadioSpec) -> str:
    """A clause for the end of a message. Each class of radio has its own scale of gain."""
    gains = " and ".join(f"{key} = {db:g}" for key, db in spec.profile.starting_gains.items())
    return gains and f"; on a cable with 50 dB of attenuation, start from {gains}"


def device_settings(view: NodeView, name: str) -> DeviceSettings:
    """For a transmitter, an antenna, or the destination as a whole."""
    spec = view.radio_of(name)
    shared = view.network.sync == "shared"
    sends = name in view.topology.transmitters
    may_transmit = sends and view.given_frequency_hz
    arguments = device_arguments(spec.device)
    if spec.is_virtual and spec.profile.driver:
        arguments["like"] = spec.profile.driver
    return DeviceSettings(
        name=name,
        device=",".join(f"{key}={value}" for key, value in arguments.items()),
        profile=spec.profile,
        sample_rate_hz=view.sample_rate_hz,
        frequency_hz=view.frequency_hz,
        channels=view.network.destinations if name == DESTINATION else 1,
        tx_gain_db=spec.tx_gain_db if may_transmit else None,
        rx_gain_db=spec.rx_gain_db,
        tx_antenna=spec.tx_antenna,
        rx_antenna=spec.rx_antenna,
        tuning_offset_hz=spec.tuning_offset_hz,
        clock_source=spec.clock_source or ("external" if shared else None),
        time_source=spec.time_source if shared else None,
        read_samples=spec.read_samples(view.lead_samples, view.sample_rate_hz) if sends else None,
        cycle_samples=view.layout.cycle_samples,
        jitter_s=spec.jitter_s,
    )


def open_radio(view: NodeView, name: str, setting: Setting) -> Radio:
    spec, emulator = view.radio_of(name), setting.emulator
    check_may_transmit(view, name)
    if spec.needs_emulator and emulator is None:
        raise InputError(f"{name} is on the emulator; pass --emulator with its address")
    if spec.device == EMULATOR and emulator:
        return EmulatorRadio(emulator, name, view.topology.num_channels(name))

    from sdrwsn.radio.soapy.radio import SoapyRadio

    settings = device_settings(view, name)
    num_samples = setting.num_samples
    if spec.needs_emulator and emulator:
        link = f",emulator={emulator.address},node={name},epoch_s={setting.epoch_s}"
        link += f",keys={emulator.keys.folder}" if emulator.keys else ""
        settings = replace(settings, device=settings.device + link)
    if spec.on_wall_clock or not spec.needs_emulator:
        end_s = setting.epoch_s + num_samples / settings.sample_rate_hz
        if end_s < time.time() - _LATE_START_SECONDS:
            raise InputError(
                f"{name}: this run ended at {time.strftime('%F %T', time.localtime(end_s))}; give "
                "every node the same --epoch, a Unix time a little ahead"
            )
        num_samples += round(_START_SPREAD_SECONDS * settings.sample_rate_hz)
    radio = SoapyRadio(
        settings,
        setting.epoch_s,
        num_samples,
        virtual_time=on_virtual_time(spec.device) and "emulator=" in settings.device,
    )
    if (end_time := setting.end_time) and not view.waits_for_host:  # Or the emulator ends it.
        spread = num_samples - setting.num_samples
        return EndingRadio(radio, lambda: end_time() + spread)
    return radio
