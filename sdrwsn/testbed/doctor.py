"""Whether this host's radios can do what a flowgraph asks. Only the loopback test transmits."""

import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

from sdrwsn._errors import InputError, RunError
from sdrwsn._processes import Child, ChildEnded, Failure
from sdrwsn._text import suggestion
from sdrwsn.config.flowgraph import Derived, Flowgraph
from sdrwsn.config.schema import MAX_CFO
from sdrwsn.config.topology import DESTINATION
from sdrwsn.nodes.devices import check_may_transmit, device_settings, starting_gains
from sdrwsn.radio.profiles import EMULATOR
from sdrwsn.radio.soapy.binding import load_binding
from sdrwsn.radio.soapy.radio import SoapyRadio
from sdrwsn.sync.correlator import power
from sdrwsn.testbed.loopback import (
    LEVEL_TOLERANCE_DB,
    WANTED_DBFS,
    is_full_duplex,
    loopback_settings,
    open_loopback,
    sends_on_time,
)

_LISTEN_SECONDS = 0.2
_CLOSING_SECONDS = 1.0  # Its device is closed by the time that a process answers.
_LOOPBACK_BURSTS = 5
# A few bursts do not show the worst case, so advice goes beyond what was measured.
_CFO_MARGIN, _DELAY_MARGIN = 1.2, 1.5


@dataclass
class Finding:
    node: str
    check: str
    ok: bool
    detail: str
    value: float | None = None


def nodes_with_devices(derived: Derived, names: Sequence[str]) -> list[str]:
    """`names`, checked; or without any, every node that has a device."""
    topology = derived.topology
    separate = derived.flowgraph.network.separate_destinations
    every = [*topology.transmitters, *(topology.antennas if separate else [DESTINATION])]
    with_device = [name for name in every if derived.radio_of(name).device != EMULATOR]
    for name in names:
        if name not in with_device:
            remedy = suggestion(name, with_device) if with_device else "set radio.device"
            raise InputError(f"--node: {name!r} is not a node with a device; {remedy}")
    return list(names or with_device)


def examine(derived: Derived, names: Sequence[str], loopback: bool) -> Iterator[Finding]:
    """Findings for the nodes `names`, or for all that have a device."""
    names = nodes_with_devices(derived, names)
    senders = [name for name in names if name in derived.topology.transmitters]
    if loopback and len(senders) != 1:
        raise InputError(
            "--loopback tests one source or relay, on a cable: pass --device or --node"
        )
    if loopback:
        check_may_transmit(derived, senders[0])
    try:
        binding = load_binding()
    except InputError as error:
        yield Finding("", "binding", False, str(error))
        return
    yield Finding("", "binding", True, f"SoapySDR {binding.getLibVersion()}")
    for name in names:
        # A driver may keep the first device that it finds for as long as the process lives.
        if loopback and name == senders[0]:
            yield from _examine_device(derived, name, loopback=True)
        elif len(names) == 1:
            yield from _examine_device(derived, name)
        else:
            yield from _examine_in_process(derived, name)


def _examine_in_process(derived: Derived, name: str) -> list[Finding]:
    child = Child(name)
    try:
        child.start(partial(_list_findings, derived.flowgraph, name))
        answer: list[Finding] | Failure = child.answer()
    except ChildEnded as ended:
        answer = RunError(f"its driver ended the process, with status {ended.status}")
    finally:
        child.close(_CLOSING_SECONDS)
    return answer if isinstance(answer, list) else [Finding(name, "device", False, str(answer))]


def _list_findings(flowgraph: Flowgraph, name: str) -> list[Finding]:
    return list(_examine_device(Derived(flowgraph), name))


def _examine_device(derived: Derived, name: str, loopback: bool = False) -> Iterator[Finding]:
    try:
        yield from _examine_node(derived, name)
        if loopback:
            yield from _loop_back(derived, name)
    except (InputError, RunError) as error:
        yield Finding(name, "device", False, str(error).removeprefix(f"{name}: "))


def _examine_node(derived: Derived, name: str) -> Iterator[Finding]:
    settings, spec = device_settings(derived, name), derived.radio_of(name)
    count = round(_LISTEN_SECONDS * settings.sample_rate_hz)
    with SoapyRadio(replace(settings, muted=True), int(time.time()), 2**62) as radio:
        device = radio.device
        roles = "; ".join(
            f"{role} in {', '.join(modes)}" for role, modes in spec.profile.sync.items()
        )
        known = f'"{spec.preset}": {roles}' if spec.profile.driver else "no profile; set radio.ppm"
        yield Finding(name, "device", True, f"{device.raw.getHardwareKey()}, {known}")
        resampled = (
            "" if device.sample_rate_hz == settings.sample_rate_hz else ", which is resampled"
        )
        yield Finding(
            name, "rate", True, f"{device.sample_rate_hz:.9g} S/s{resampled}", device.sample_rate_hz
        )
        if settings.time_source:
            yield Finding(
                name, "shared time", True, "took the external clock, and the time on a pulse"
            )
        if name in derived.topology.transmitters:
            yield from _examine_sending(derived, name, radio)
        energy = heard = 0
        for chunk in radio:
            energy, heard = energy + power(chunk.data).mean(axis=1).sum(), heard + len(chunk)
            if heard >= count:
                break
        faults = ", ".join(f"{n} {kind.replace('_', ' ')}" for kind, n in (+radio.faults).items())
    level_dbfs = 10 * math.log10(energy / heard + 1e-20)
    loud = level_dbfs > WANTED_DBFS
    advice = "; lower rx_gain_db" if loud else f"; {faults}: lower the rate" if faults else ""
    yield Finding(
        name, "receiving", not advice, f"idle level {level_dbfs:.0f} dBFS{advice}", level_dbfs
    )


def _examine_sending(derived: Derived, name: str, radio: SoapyRadio) -> Iterator[Finding]:
    try:
        check_may_transmit(derived, name)
    except InputError as error:
        yield Finding(name, "sending", False, str(error))
        return
    timed = sends_on_time(radio.device)
    yield Finding(name, "sending", True, "timed bursts" if timed else "untimed bursts")


def _loop_back(derived: Derived, name: str) -> Iterator[Finding]:
    """Sends words as soon as the host can, and finds them again in what the radio hears."""
    with open_loopback(derived, loopback_settings(derived, name), timed=False) as loopback:
        if not is_full_duplex(loopback.device):
            yield Finding(name, "loopback", False, "a half-duplex radio cannot hear itself")
            return
        hearing = loopback.send(_LOOPBACK_BURSTS)
    echoes = hearing.echoes
    if not hearing.is_complete:
        detail = f"heard {len(echoes)} of {hearing.num_sent} bursts"
        advice = "join TX to RX through an attenuator, or raise tx_gain_db or rx_gain_db"
        advice += starting_gains(derived.radios[name])
        yield Finding(name, "loopback", False, f"{detail}; {advice}")
        return
    yield _level(name, hearing.level_dbfs, min(echo.match for echo in echoes))
    yield carrier_offset(derived, name, hearing.offset_hz)
    delay = max(echo.delay_samples for echo in echoes)
    yield _turn_round(derived, name, delay + hearing.longest_read_samples)


def carrier_offset(derived: Derived, name: str, offset_hz: float) -> Finding:
    within = abs(offset_hz) <= derived.max_cfo * derived.symbol_rate_hz
    advice = "" if within else f"; set receiver.max_cfo = {max_cfo_for(derived, offset_hz):g}"
    return Finding(name, "carrier offset", within, f"{round(offset_hz)} Hz{advice}", offset_hz)


def max_cfo_for(derived: Derived, offset_hz: float) -> float:
    """A search, in cycles per symbol, that takes in this offset."""
    wanted = _CFO_MARGIN * abs(offset_hz) / derived.symbol_rate_hz
    return min(math.ceil(1000 * wanted) / 1000, MAX_CFO)


def _level(name: str, level_dbfs: float, match: float) -> Finding:
    change_db = WANTED_DBFS - level_dbfs
    detail = f"{level_dbfs:.0f} dBFS, SNR {10 * math.log10(match / (1 - match)):.0f} dB"
    within = abs(change_db) <= LEVEL_TOLERANCE_DB
    if not within:
        detail += f"; change tx_gain_db, rx_gain_db or the attenuation, to gain {change_db:+.0f} dB"
    return Finding(name, "level", within, detail, level_dbfs)


def _turn_round(derived: Derived, name: str, samples: float) -> Finding:
    """From a sample's arrival to the soonest answer, which includes waiting for a whole read."""
    layout, spec = derived.flowgraph.layout, derived.radios[name]
    seconds = samples / derived.flowgraph.radio.sample_rate_hz
    if spec.profile.timed_transmit:
        key, enough = "network.relay_delay_cycles", derived.lead_samples >= _DELAY_MARGIN * samples
        wanted: float = math.ceil((2 * samples + layout.slot_samples) / layout.cycle_samples)
    else:
        key, enough, wanted = "radio.jitter_s", spec.jitter_s >= seconds, _DELAY_MARGIN * seconds
    advice = f"{key} is enough" if enough else f"set {key} = {wanted:.3g}"
    return Finding(name, "turn-round", enough, f"{1000 * seconds:.2f} ms; {advice}", seconds)
