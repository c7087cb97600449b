"""Opening and setting up a device. Every setting is read back, since setters fail silently."""

import math
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from typing import Any

from sdrwsn._errors import InputError, InputWarning, RunError
from sdrwsn.radio.profiles import VIRTUAL_DRIVER, Profile, device_arguments
from sdrwsn.radio.soapy.binding import RX, TX, load_binding
from sdrwsn.stream.tasks import sleep

SECOND_NS = 10**9
_PULSE_WAIT_SECONDS = 2.2  # Two pulses should have come.
_PROMPT_SECONDS = 0.2  # A pulse noticed later than this could be given the wrong second.
_MOST_PULSES = 20
_NEXT_PULSE_SECONDS = 1.1  # The time that was set takes effect on the next pulse.
_LOCK_SECONDS = 3.0
_FILTER_WIDTH = 1.5  # of the sample rate, so that the analogue filter is flat across the band
# Radios round a gain to their own steps; a larger miss means that it was ignored.
_GAIN_STEP_DB = 3.0
_RATE_TOLERANCE = 0.1  # of the rate asked for; the rest is made up by resampling
# A synthesiser's rounding. It is far less than any crystal's error, and not worth resampling for.
_SAME_RATE = 1e-7
_TUNING_TOLERANCE = 0.02  # of the sample rate; the rest is made up digitally


@dataclass(frozen=True)
class DeviceSettings:
    name: str
    device: str
    profile: Profile
    sample_rate_hz: float
    frequency_hz: float
    channels: int = 1
    tx_gain_db: float | None = None
    """Without it, the transmitter is never set up."""
    muted: bool = False
    """The transmit gain is tried, and then turned right down."""
    rx_gain_db: float | None = None
    tx_antenna: str | None = None
    rx_antenna: str | None = None
    tuning_offset_hz: float = 0.0
    clock_source: str | None = None
    time_source: str | None = None
    """With it, the device's clock is set to the host's seconds on a pulse."""
    read_samples: int | None = None
    """For a transmitter: the most to wait for in a read, since it sends only between reads."""
    cycle_samples: int | None = None
    """From one of its bursts to the next, if they come regularly."""
    jitter_s: float = math.inf
    """How late an untimed burst may leave."""


class Device:
    """An open device. `sample_rate_hz` and `offsets_hz` are as read back."""

    def __init__(self, settings: DeviceSettings) -> None:
        self.settings = settings
        self.offsets_hz: dict[int, float] = {}
        """For each direction, where in the device's band the signal lies."""
        self.sample_rate_hz = settings.sample_rate_hz
        self.directions = (RX,) if settings.tx_gain_db is None else (RX, TX)
        self.raw = _make(settings)
        try:
            with self.naming_failures(InputError):
                self._configure()
        except BaseException:
            self.close()
            raise

    @property
    def has_timestamps(self) -> bool:
        profile = self.settings.profile
        trusted = profile.timestamps and self.settings.channels <= profile.timestamped_channels
        return trusted and bool(self.raw.hasHardwareTime())

    def change_gains(self, tx_gain_db: float, rx_gain_db: float) -> None:
        """Of the first channel, while it streams."""
        self.settings = replace(self.settings, tx_gain_db=tx_gain_db, rx_gain_db=rx_gain_db)
        with self.naming_failures(RunError):
            for direction in self.directions:
                self._set_gain(direction, 0)

    def count_air_waits(self) -> str | None:
        """Changes while a virtual radio waits for its emulator. None if the module cannot say."""
        if device_arguments(self.settings.device)["driver"] != VIRTUAL_DRIVER:
            return "0"
        return str(self.raw.readSetting("air_waits")) or None

    def close(self) -> None:
        with suppress(Exception):
            self._mute()
        self.raw.close()

    @contextmanager
    def naming_failures(self, kind: type[InputError | RunError]) -> Iterator[None]:
        """Drivers throw what they like; say which node's did."""
        try:
            yield
        except (InputError, RunError):
            raise
        except (RuntimeError, ValueError, IndexError) as error:
            raise kind(f"{self.settings.name}: {self.settings.device}: {error}") from error

    def _mute(self) -> None:
        if TX in self.directions:  # Some transmitters leak their carrier even when idle.
            self.raw.setGain(TX, 0, self.raw.getGainRange(TX, 0).minimum())

    def _refuse(self, problem: str) -> InputError:
        return InputError(f"{self.settings.name}: {self.settings.device} {problem}")

    def _configure(self) -> None:
        settings, raw = self.settings, self.raw
        if raw.getNumChannels(RX) < settings.channels:
            raise self._refuse(
                f"has {raw.getNumChannels(RX)} receive channel(s), not {settings.channels}; set "
                "network.separate_destinations and give each antenna a device"
            )
        if TX in self.directions and not raw.getNumChannels(TX):
            raise self._refuse("cannot transmit")
        self._choose("clock_source", raw.listClockSources, raw.setClockSource, raw.getClockSource)
        self._choose("time_source", raw.listTimeSources, raw.setTimeSource, raw.getTimeSource)
        paths = [(RX, channel) for channel in range(settings.channels)]
        if TX in self.directions:
            paths.append((TX, 0))
        # The rate first: it resets the clock of some radios, and others need it for anything else.
        for path in paths:
            self._set_rate(*path)
        for path in paths:
            self._tune(*path)
            self._set_bandwidth(*path)
            self._set_gain(*path)
            key = "rx_antenna" if path[0] == RX else "tx_antenna"
            self._choose(key, raw.listAntennas, raw.setAntenna, raw.getAntenna, *path)
        if settings.muted:
            self._mute()
        if settings.clock_source not in (None, "internal") and "ref_locked" in raw.listSensors():
            self._wait_for_lock()

    def _choose(self, key: str, options: Any, setter: Any, getter: Any, *path: int) -> None:
        choice = getattr(self.settings, key)
        if choice is None:
            return
        if choice not in (offered := list(options(*path))):
            raise self._refuse(f"has no {key} {choice!r}; it offers {', '.join(offered) or 'none'}")
        setter(*path, choice)
        if getter(*path) != choice:
            raise self._refuse(f"ignored {key} = {choice!r}, and stays at {getter(*path)!r}")

    def _set_rate(self, direction: int, channel: int) -> None:
        asked = float(self.settings.sample_rate_hz)
        ranges = self.raw.getSampleRateRange(direction, channel)
        wish = f"radio.sample_rate_hz = {asked:.7g}; it offers {_listed(ranges) or 'no list'}"
        # Some drivers read back a rate that they refused, and some of those raise nothing.
        try:
            self.raw.setSampleRate(direction, channel, asked)
        except (RuntimeError, ValueError):
            raise self._refuse(f"refuses {wish}") from None
        actual = self.raw.getSampleRate(direction, channel)
        if not abs(actual / asked - 1) <= _RATE_TOLERANCE:
            raise self._refuse(f"runs at {actual:.7g} S/s when asked for {wish}")
        if abs(actual / asked - 1) <= _SAME_RATE:
            actual = asked
        if _rules_out(ranges, actual):
            raise self._refuse(f"cannot run at {wish}")
        if (direction, channel) != (RX, 0) and abs(actual / self.sample_rate_hz - 1) > 1e-9:
            raise self._refuse(f"has two sample rates, {self.sample_rate_hz:.9g} and {actual:.9g}")
        self.sample_rate_hz = actual

    def _tune(self, direction: int, channel: int) -> None:
        settings = self.settings
        asked = float(settings.frequency_hz - settings.tuning_offset_hz)
        self.raw.setFrequency(direction, channel, asked)
        actual = self.raw.getFrequency(direction, channel)
        if not abs(actual - asked) <= _TUNING_TOLERANCE * self.sample_rate_hz:
            raise self._refuse(f"tuned to {actual:.9g} Hz when asked for {asked:.9g} Hz")
        # Only a doubt: a mode such as direct sampling reaches past the tuner's range.
        if _rules_out(ranges := self.raw.getFrequencyRange(direction, channel), actual):
            doubt = f"may not have tuned to {asked:.9g} Hz; it offers {_listed(ranges)}"
            warnings.warn(str(self._refuse(doubt)), InputWarning, stacklevel=1)
        self.offsets_hz[direction] = settings.frequency_hz - actual

    def _set_bandwidth(self, direction: int, channel: int) -> None:
        """The narrowest that is wide enough. Some radios would stay many megahertz wide."""
        least = _FILTER_WIDTH * self.sample_rate_hz
        with suppress(RuntimeError, ValueError):  # The driver's own choice works too.
            ranges = self.raw.getBandwidthRange(direction, channel)
            if widths := [max(least, r.minimum()) for r in ranges if r.maximum() >= least]:
                self.raw.setBandwidth(direction, channel, min(widths))

    def _wait_for_lock(self) -> None:
        deadline = time.monotonic() + _LOCK_SECONDS
        while self.raw.readSensor("ref_locked") != "true":
            if time.monotonic() > deadline:
                raise self._refuse(
                    f"does not lock to clock_source = {self.settings.clock_source!r}; check the "
                    "10 MHz cable"
                )
            sleep(0.05)

    def _set_gain(self, direction: int, channel: int) -> None:
        key = "rx_gain_db" if direction == RX else "tx_gain_db"
        asked = getattr(self.settings, key)
        if direction == RX and self.raw.hasGainMode(RX, channel):
            self.raw.setGainMode(RX, channel, False)  # A gain that moves would look like fading.
        if asked is None:
            return
        span = self.raw.getGainRange(direction, channel)
        if not span.minimum() <= asked <= span.maximum():
            raise self._refuse(
                f"takes {key} from {span.minimum():g} to {span.maximum():g}, not {asked:g}"
            )
        self.raw.setGain(direction, channel, float(asked))
        if abs((actual := self.raw.getGain(direction, channel)) - asked) > _GAIN_STEP_DB:
            raise self._refuse(f"ignored {key} = {asked:g}, and stays at {actual:g}")

    def set_time_on_pulse(self) -> None:
        """Every radio takes the host's count of seconds, so hosts need no word with each other.

        Call it once the streams are set up: that can change the clock by which the time counts.
        """
        if not self.raw.hasHardwareTime("PPS"):
            raise self._refuse('has no PPS input, which network.sync = "shared" needs')
        self._wait_for_pulse()
        # Nearest, for a pulse that follows UTC while the host is a little early or late.
        next_ns = (round(time.time() - _PROMPT_SECONDS) + 1) * SECOND_NS
        self.raw.setHardwareTime(next_ns, "PPS")
        sleep(_NEXT_PULSE_SECONDS)
        if not 0 <= self.raw.getHardwareTime("PPS") - next_ns < 5 * SECOND_NS:
            raise self._refuse("did not take the time on its PPS pulse")

    def _wait_for_pulse(self) -> None:
        """Until just after one. An edge that a busy host noticed late could be the wrong second."""
        last, looked_at = self.raw.getHardwareTime("PPS"), time.monotonic()
        deadline = looked_at + _PULSE_WAIT_SECONDS
        for _ in range(_MOST_PULSES):
            while (pulse := self.raw.getHardwareTime("PPS")) == last:
                if (looked_at := time.monotonic()) > deadline:
                    raise self._refuse("sees no pulse on its PPS input; check the cable")
                sleep(0.01)
            if time.monotonic() - looked_at < _PROMPT_SECONDS:
                return
            last, deadline = pulse, time.monotonic() + _PULSE_WAIT_SECONDS
        raise self._refuse("cannot be set on a pulse: the host is too busy to notice one in time")


def _listed(ranges: Any) -> str:
    return ", ".join(f"{r.minimum():.7g} to {r.maximum():.7g}" for r in ranges)


def _rules_out(ranges: Any, value: float) -> bool:
    """A list of single values rules out nothing: drivers give those as examples."""
    spans = [(r.minimum(), r.maximum()) for r in ranges]
    has_intervals = any(low < high for low, high in spans)
    # Limits are often fractions, and what is read back is rounded.
    return has_intervals and not any(low - 1 <= value <= high + 1 for low, high in spans)


def _check_discovery(binding: Any, settings: DeviceSettings) -> None:
    """SoapySDR opens the first device found, whose own arguments win over those given."""
    given = device_arguments(settings.device)
    for key in given.keys() & settings.profile.named_by:
        found = binding.Device.enumerate(settings.device)
        if found and (first := dict(found[0]).get(key, given[key])) != given[key]:
            raise InputError(
                f"{settings.name}: {settings.device} would open {key}={first}. Open each device "
                f"from a process of its own, and {settings.profile.install}"
            )


def _make(settings: DeviceSettings) -> Any:
    binding, driver = load_binding(), device_arguments(settings.device)["driver"]
    _check_discovery(binding, settings)
    try:
        return binding.Device(settings.device)
    except (RuntimeError, ValueError) as error:
        install = "find it with apt-cache search soapysdr-module"
        if driver == settings.profile.driver:
            install = settings.profile.install
        remedy = f"is it plugged in? If its module is missing, {install}"
        if driver == VIRTUAL_DRIVER:
            remedy = "build it with make -C hardware, and set SOAPY_SDR_PLUGIN_PATH as that says"
        cause = f"; {remedy}" if "no match" in str(error) else ""
        raise InputError(
            f"{settings.name}: cannot open {settings.device}: {error}{cause}"
        ) from None
