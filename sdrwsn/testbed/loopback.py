"""A radio that sends a known word to itself, and what it hears: for `doctor` and `calibrate`."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import msgspec
import numpy as np

from sdrwsn._types import Array
from sdrwsn.config.flowgraph import Derived
from sdrwsn.nodes.devices import device_settings
from sdrwsn.phy.packet import sequence_bits
from sdrwsn.phy.polyphase import padded_slice
from sdrwsn.phy.qpsk import qpsk_modulate
from sdrwsn.radio.profiles import device_arguments
from sdrwsn.radio.soapy.binding import TX
from sdrwsn.radio.soapy.device import Device, DeviceSettings
from sdrwsn.radio.soapy.radio import SoapyRadio
from sdrwsn.stream.chunk import Chunk
from sdrwsn.sync.correlator import Correlator, power
from sdrwsn.sync.waveform_fit import fit_waveform

WANTED_DBFS = -20.0  # Headroom for peaks, and for several senders at once.
LEVEL_TOLERANCE_DB = 10
_WORD_SYMBOLS = 256  # At 30 dB, one word gives its time to a thousandth of a symbol.
# The loopback searches more widely than most flowgraphs, to report an offset that they would miss.
_LEAST_CFO_SEARCHED = 0.02
_UNTIMED_WAIT_SECONDS = 0.1  # So that one burst is back before the next is sent.
# A timed burst is looked for this far either side of its stamp: twice what `tx_advance_samples`
# can make up for.
_TIMED_REACH_SAMPLES = 4096
# How far ahead a burst is stamped: time for the host and USB, and at least two long reads.
_LEAD_SECONDS, _LEAD_SAMPLES = 0.01, 16384
_SETTLING_SECONDS = 0.01  # For a new gain to reach the samples that the host is given.
_IDLE_SAMPLES = 8192  # Enough to know the noise to about 0.2 dB.
_CLIPPED_MAGNITUDE = 0.9  # Some converters stop a little short of 1, and filters round the corners.
_LEAST_POWER = 1e-20  # Keeps the logarithm of exact silence finite.


def is_full_duplex(device: Device) -> bool:
    return device.settings.profile.full_duplex and bool(device.raw.getFullDuplex(TX, 0))


def sends_on_time(device: Device) -> bool:
    return device.settings.profile.timed_transmit and device.has_timestamps


def loopback_settings(derived: Derived, name: str) -> DeviceSettings:
    """A transmitter's settings, alone. A virtual cable is given the flowgraph's latencies.

    Here there is no emulator to impose them. The device's own arguments win.
    """
    settings, spec = device_settings(derived, name), derived.radios[name]
    arguments = device_arguments(settings.device)
    if spec.is_virtual and not arguments.get("emulator"):
        for key in ("tx_latency_samples", "rx_latency_samples"):
            if key not in arguments and (latency := getattr(spec, key)):
                settings = replace(settings, device=f"{settings.device},{key}={latency}")
    return replace(settings, time_source=None)


@dataclass(frozen=True)
class Echo:
    """One burst, found again."""

    delay_samples: float
    """From the time that it was given, to the time at which it was heard."""
    offset_hz: float
    match: float
    """The share of the power that the word explains."""
    samples: Array


@dataclass(frozen=True)
class Hearing:
    """What came back of `num_sent` bursts."""

    num_sent: int
    echoes: list[Echo]
    idle: Array
    """The samples before the first burst."""
    clipped: bool
    faults: str
    """What the driver lost or sent late meanwhile, in words; empty if nothing."""
    longest_read_samples: int
    samples_per_symbol: int

    @property
    def is_complete(self) -> bool:
        return len(self.echoes) == self.num_sent

    @property
    def level_dbfs(self) -> float:
        return _decibels(np.mean([power(echo.samples).mean() for echo in self.echoes]))

    @property
    def noise_dbfs(self) -> float:
        """From the median of the spectrum within the signal's band, which DC and spurs leave be."""
        window = np.hanning(len(self.idle))
        spectrum = power(np.fft.fft(self.idle * window)) / np.sum(window**2)
        in_band = np.abs(np.fft.fftfreq(len(window))) < 0.5 / self.samples_per_symbol
        return _decibels(np.median(spectrum[in_band]) / math.log(2))  # An exponential's mean.

    @property
    def snr_db(self) -> float:
        """Per symbol, against idle noise: distortion, which more gain cannot mend, is left out."""
        signal = np.mean([echo.samples.var() for echo in self.echoes]) - self.idle.var()
        return _decibels(signal * self.samples_per_symbol) - self.noise_dbfs

    @property
    def offset_hz(self) -> float:
        return float(np.mean([echo.offset_hz for echo in self.echoes]))


class Loopback:
    """Bursts have the flowgraph's pulse and level. Untimed ones leave as soon as the host can."""

    def __init__(self, derived: Derived, radio: SoapyRadio) -> None:
        self.device, self._radio, self._chunks = radio.device, radio, iter(radio)
        self._pulse = derived.flowgraph.layout.pulse
        self._rate_hz = radio.device.settings.sample_rate_hz
        word = qpsk_modulate(sequence_bits("loopback", 2 * _WORD_SYMBOLS))
        self._waveform = self._pulse.shape(derived.amplitude * word)[:, None]
        max_cfo = max(derived.max_cfo, _LEAST_CFO_SEARCHED)
        self._correlator = Correlator(word, self._pulse, max_cfo=max_cfo)
        self._timed = sends_on_time(radio.device)
        self._last_read_at = time.monotonic()

    def send(self, num_bursts: int) -> Hearing:
        """Listens to the idle channel, and then sends bursts, one at a time."""
        self._catch_up()
        faults_before = self._radio.faults.copy()
        heard = [next(self._chunks)]
        self._read_until(heard[0].time + _IDLE_SAMPLES, heard)
        lead, early, late = self._timing(max(map(len, heard)))
        sent_at = []
        for _ in range(num_bursts):
            sent_at.append(heard[-1].end + lead)
            self._radio.transmit(Chunk(self._waveform, sent_at[-1]))
            self._read_until(sent_at[-1] + late, heard)
        self._last_read_at = time.monotonic()

        origin = heard[0].time
        samples = np.zeros(heard[-1].end - origin, np.complex64)
        for chunk in heard:
            samples[chunk.time - origin : chunk.end - origin] = chunk.data[:, 0]
        windows = (padded_slice(samples, at - origin - early, early + late) for at in sent_at)
        faults = self._radio.faults - faults_before
        return Hearing(
            num_sent=num_bursts,
            echoes=[echo for window in windows if (echo := self._find(window, early))],
            idle=samples[:_IDLE_SAMPLES],
            clipped=bool(np.abs(samples).max() >= _CLIPPED_MAGNITUDE),
            faults=", ".join(f"{n} {kind.replace('_', ' ')}" for kind, n in faults.items()),
            longest_read_samples=max(map(len, heard)),
            samples_per_symbol=self._pulse.samples_per_symbol,
        )

    def _timing(self, read_samples: int) -> tuple[int, int, int]:
        """How far ahead a burst is stamped, and how far before and after that it is sought."""
        if self._timed:
            lead = max(round(_LEAD_SECONDS * self._rate_hz), _LEAD_SAMPLES)
            return lead, _TIMED_REACH_SAMPLES, _TIMED_REACH_SAMPLES + len(self._waveform)
        wait = round(_UNTIMED_WAIT_SECONDS * self._rate_hz)
        return 0, 0, max(wait, 4 * len(self._waveform), 2 * read_samples)

    def _catch_up(self) -> None:
        """Drops what piled up while the host was computing: it is stale, and of the old gains."""
        # Twice the pause, since more samples come while those are read.
        seconds = 2 * (time.monotonic() - self._last_read_at) + _SETTLING_SECONDS
        end = next(self._chunks).end + max(seconds * self._rate_hz, _IDLE_SAMPLES)
        while next(self._chunks).end < end:
            pass

    def _read_until(self, end: int, heard: list[Chunk]) -> None:
        while heard[-1].end < end:
            heard.append(next(self._chunks))

    def _find(self, window: Array, sent_at: int) -> Echo | None:
        peak = max(self._correlator.find(window), key=lambda peak: peak.match, default=None)
        if peak is None:
            return None
        span = _WORD_SYMBOLS * self._pulse.samples_per_symbol
        rough = peak.time - self._pulse.delay, peak.cfo / self._pulse.samples_per_symbol
        start, cycles_per_sample = fit_waveform(window, self._waveform[:, 0], *rough)
        return Echo(
            delay_samples=start - sent_at,
            offset_hz=cycles_per_sample * self._rate_hz,
            match=peak.match,
            samples=padded_slice(window, round(peak.time), span),
        )


@contextmanager
def open_loopback(derived: Derived, settings: DeviceSettings, *, timed: bool) -> Iterator[Loopback]:
    """Without `timed`, even a radio that could send on time is not asked to."""
    if not timed:
        untimed = msgspec.structs.replace(settings.profile, timed_transmit=False)
        settings = replace(settings, profile=untimed)
    with SoapyRadio(settings, int(time.time()), 2**62) as radio:
        yield Loopback(derived, radio)


def _decibels(power_ratio: float | np.floating) -> float:
    return 10 * math.log10(max(float(power_ratio), _LEAST_POWER))
