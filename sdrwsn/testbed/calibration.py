"""Measuring a radio's latency, carrier offset and working gains, on a cable to itself."""

import math
from collections.abc import Iterator
from contextlib import closing
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import tomli_w

from sdrwsn._errors import InputError, RunError
from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.schema import MAX_ADVANCE_SAMPLES, MIN_ADVANCE_SAMPLES
from sdrwsn.radio.soapy.binding import RX, TX
from sdrwsn.radio.soapy.device import Device, DeviceSettings
from sdrwsn.testbed.doctor import Finding, carrier_offset, max_cfo_for, nodes_with_devices
from sdrwsn.testbed.gain_search import STEP_DB, WANTED_SNR_DB, GainRange, GainSearch, Stop
from sdrwsn.testbed.loopback import (
    LEVEL_TOLERANCE_DB,
    WANTED_DBFS,
    Hearing,
    is_full_duplex,
    loopback_settings,
    open_loopback,
    sends_on_time,
)

_MEASURING_BURSTS = 8  # Enough to show whether the latency is steady.
_LEAST_SNR_DB = 15.0  # Uncoded QPSK then gets about one bit in 10^8 wrong.
# Three standard errors must be within this. A twentieth of a symbol at most, it costs no frames.
_LATENCY_TOLERANCE_SAMPLES = 0.1
_NO_TIMESTAMPS = (
    "cannot be measured, since this radio does not send at a timestamp; doctor --loopback gives "
    "its turn-round time, for radio.jitter_s"
)


@dataclass(frozen=True)
class _Abilities:
    tx_range: GainRange
    """Cut off at the ceiling."""
    rx_range: GainRange
    timed: bool


class Calibration:
    """Of one node's radio. The ceiling is `max_tx_gain_db`, or else the node's `tx_gain_db`."""

    def __init__(self, derived: Derived, name: str | None, max_tx_gain_db: float | None) -> None:
        self._derived, self._name = derived, _choose_node(derived, name)
        if max_tx_gain_db is not None and not math.isfinite(max_tx_gain_db):
            raise InputError(f"--max-tx-gain-db must be a finite number, not {max_tx_gain_db}")
        own_gain_db = derived.radio_of(self._name).tx_gain_db
        self._ceiling_db = own_gain_db if max_tx_gain_db is None else max_tx_gain_db
        self.tables: dict[str, dict[str, float]] = {}
        """The flowgraph's keys that have been measured so far, by table."""

    def findings(self, transmit: bool) -> Iterator[Finding]:
        """Without `transmit`, the transmitter is never set up, and the last one is the plan."""
        if self._name not in self._derived.topology.transmitters:
            yield self._finding(
                "loopback",
                False,
                "nothing can be measured: it only receives, so it has no round trip and needs no "
                "advance; doctor gives its idle level",
            )
            return
        if transmit and (unset := self._unset_keys()):
            raise InputError(
                f"{self._name} would transmit on {self._derived.radio_of(self._name).device}: set "
                f"{unset} first, to what you are allowed to use there"
            )
        try:
            abilities = self._ask_device()
            yield from self._measure(abilities) if transmit else self._plan(abilities)
        except (InputError, RunError) as error:
            yield self._finding("device", False, str(error).removeprefix(f"{self._name}: "))

    def toml(self) -> str:
        """The lines for the flowgraph; empty if nothing was measured."""
        if not self.tables:
            return ""
        rate_hz, frequency_hz = self._settings.sample_rate_hz, self._settings.frequency_hz
        heading = (
            f"# Measured at {rate_hz:.9g} S/s and {frequency_hz / 1e6:.9g} MHz. Where the "
            "flowgraph has a table already, put the keys in it.\n"
        )
        return heading + "\n".join(
            f"[{table}]\n{tomli_w.dumps(keys)}" for table, keys in self.tables.items()
        )

    @cached_property
    def _settings(self) -> DeviceSettings:
        return loopback_settings(self._derived, self._name)

    def _unset_keys(self) -> str:
        needed = {
            "radio.frequency_hz": self._derived.flowgraph.radio.frequency_hz,
            "radio.tx_gain_db (or --max-tx-gain-db)": self._ceiling_db,
        }
        return " and ".join(key for key, value in needed.items() if value is None)

    def _ask_device(self) -> _Abilities:
        """Opens only the receiver: the lowest transmit gain must be known before any is set."""
        with (
            closing(Device(replace(self._settings, tx_gain_db=None))) as device,
            device.naming_failures(InputError),
        ):
            if not device.raw.getNumChannels(TX):
                raise InputError("nothing can be measured: this radio only receives")
            if not is_full_duplex(device):
                raise InputError("nothing can be measured: a half-duplex radio cannot hear itself")
            tx_span, rx_span = (device.raw.getGainRange(side, 0) for side in (TX, RX))
            ceiling_db = math.inf if self._ceiling_db is None else self._ceiling_db
            if ceiling_db < tx_span.minimum():
                raise InputError(
                    f"its lowest transmit gain, {tx_span.minimum():g} dB, is above the ceiling of "
                    f"{ceiling_db:g} dB"
                )
            return _Abilities(
                GainRange(tx_span.minimum(), min(tx_span.maximum(), ceiling_db)),
                GainRange(rx_span.minimum(), rx_span.maximum()),
                sends_on_time(device),
            )

    def _plan(self, abilities: _Abilities) -> Iterator[Finding]:
        if not abilities.timed:
            yield self._finding("latency", True, _NO_TIMESTAMPS)
        unset, (lowest_db, highest_db) = self._unset_keys(), abilities.tx_range
        has_frequency = self._derived.flowgraph.radio.frequency_hz is not None
        frequency = f" at {self._settings.frequency_hz / 1e6:.9g} MHz" if has_frequency else ""
        ceiling = "the ceiling" if self._ceiling_db is None else f"{highest_db:g} dB"
        yield self._finding(
            "plan",
            True,
            f"nothing was sent. It would send short bursts{frequency}, raising the transmit gain "
            f"from {lowest_db:g} dB, by at most {STEP_DB:g} dB a step, until {WANTED_SNR_DB:g} dB "
            f"of SNR, clipping, or {ceiling}. Join TX to RX through at least 30 dB of attenuation, "
            f"{f'set {unset}, ' if unset else ''}and add --transmit",
        )

    def _measure(self, abilities: _Abilities) -> Iterator[Finding]:
        settings = replace(self._settings, tx_gain_db=abilities.tx_range.lowest_db)
        with open_loopback(self._derived, settings, timed=True) as loopback:
            search = GainSearch(loopback, abilities.tx_range, abilities.rx_range)
            stop = search.run()
            hearing = search.send(_MEASURING_BURSTS)
        if problem := _why_unusable(hearing, search, stop):
            yield self._finding("loopback", False, problem)
            return
        yield self._gains(hearing, search, stop)
        yield self._carrier_offset(hearing.offset_hz)
        if abilities.timed:
            yield self._latency([echo.delay_samples for echo in hearing.echoes])
        else:
            yield self._finding("latency", True, _NO_TIMESTAMPS)

    def _gains(self, hearing: Hearing, search: GainSearch, stop: Stop) -> Finding:
        detail = (
            f"transmit {search.tx_gain_db:g} dB and receive {search.rx_gain_db:g} dB give "
            f"{hearing.level_dbfs:.0f} dBFS and an SNR of {hearing.snr_db:.0f} dB through this "
            f"cable; stopped at {stop.value}"
        )
        if hearing.level_dbfs > WANTED_DBFS + LEVEL_TOLERANCE_DB:
            advice = "; that leaves no headroom: add attenuation"
        elif hearing.snr_db < _LEAST_SNR_DB:
            advice = f"; a link needs {_LEAST_SNR_DB:g} dB: {_remedy_for_weakness(stop)}"
        else:
            advice = ""
            self._keep(tx_gain_db=float(search.tx_gain_db), rx_gain_db=float(search.rx_gain_db))
        return self._finding("gains", not advice, detail + advice, hearing.snr_db)

    def _carrier_offset(self, offset_hz: float) -> Finding:
        finding = carrier_offset(self._derived, self._name, offset_hz)
        if not finding.ok:
            self.tables["receiver"] = {"max_cfo": max_cfo_for(self._derived, offset_hz)}
        caveat = "; one crystal drives both ends, so its error does not show: keep radio.ppm"
        return replace(finding, ok=True, detail=finding.detail + caveat)

    def _latency(self, delays_samples: list[float]) -> Finding:
        latency = float(np.mean(delays_samples))
        rate_hz = self._settings.sample_rate_hz
        uncertainty = 3 * np.std(delays_samples, ddof=1) / math.sqrt(len(delays_samples))
        detail = f"{latency:.2f} samples ({1e6 * latency / rate_hz:.2f} us) there and back"
        if uncertainty > _LATENCY_TOLERANCE_SAMPLES:
            advice = f"; too unsteady to use, as bursts differ by {np.ptp(delays_samples):.2f}"
        elif not MIN_ADVANCE_SAMPLES <= latency <= MAX_ADVANCE_SAMPLES:
            advice = f"; tx_advance_samples takes {MIN_ADVANCE_SAMPLES} to {MAX_ADVANCE_SAMPLES}"
        else:
            advice = ""
            self._keep(tx_advance_samples=round(latency, 2))
        detail += advice or f"; it holds at {rate_hz:.9g} S/s only"
        return self._finding("latency", not advice, detail, latency)

    def _keep(self, **keys: float) -> None:
        self.tables.setdefault(f"nodes.{self._name}", {}).update(keys)

    def _finding(self, check: str, ok: bool, detail: str, value: float | None = None) -> Finding:
        return Finding(self._name, check, ok, detail, value)


def _choose_node(derived: Derived, name: str | None) -> str:
    named = nodes_with_devices(derived, [name] if name else [])
    candidates = [node for node in named if node in derived.topology.transmitters] or named
    if not candidates:
        raise InputError("no node has a device: pass --device, or a flowgraph that names one")
    if len(candidates) > 1:
        raise InputError(
            f"one radio is calibrated at a time: pass --node with one of {', '.join(candidates)}"
        )
    return candidates[0]


def _why_unusable(hearing: Hearing, search: GainSearch, stop: Stop) -> str | None:
    if hearing.clipped:
        return (
            f"the receiver clips at transmit {search.tx_gain_db:g} dB and receive "
            f"{search.rx_gain_db:g} dB; add attenuation"
        )
    if hearing.is_complete:
        return None
    return (
        f"heard {len(hearing.echoes)} of {hearing.num_sent} bursts, with the transmit gain at "
        f"{search.tx_gain_db:g} dB; stopped at {stop.value}: {_remedy_for_weakness(stop)}"
    )


def _remedy_for_weakness(stop: Stop) -> str:
    if stop is Stop.CEILING:
        return "check the cable and antenna names, attenuate less, or raise --max-tx-gain-db"
    return "look for interference, or for a carrier offset beyond receiver.max_cfo"
