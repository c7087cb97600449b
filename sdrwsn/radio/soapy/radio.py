"""The radio interface on a SoapySDR device."""

import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack

import numpy as np

from sdrwsn._errors import InputError, RunError
from sdrwsn.blocks.resample import Resampler
from sdrwsn.blocks.shift import FrequencyShift
from sdrwsn.radio.base import Radio
from sdrwsn.radio.soapy.binding import RX, TX
from sdrwsn.radio.soapy.device import SECOND_NS, Device, DeviceSettings
from sdrwsn.radio.soapy.reading import SampleReader
from sdrwsn.radio.soapy.writing import BurstWriter
from sdrwsn.stream.block import Block, Chain
from sdrwsn.stream.chunk import Chunk, Port
from sdrwsn.stream.tasks import sleep

STALL_SECONDS = 3.0  # With no samples for this long, the device is taken as unplugged.
# A stream may be slow to start; one that starts at a set time must not outwait STALL_SECONDS.
_WAKE_EARLY_SECONDS = 1.5


class SoapyRadio(Radio):
    """Gives samples at exactly the rate and frequency asked for, from `epoch_s` to `num_samples`.

    Time 0 is `epoch_s` on the host's clock: to the sample with a time source, and otherwise as well
    as the host can tell. A device on the emulator's `virtual_time` is not waited for.
    """

    def __init__(
        self,
        settings: DeviceSettings,
        epoch_s: int,
        num_samples: int,
        *,
        virtual_time: bool = False,
    ) -> None:
        self.output = Port.iq(settings.channels)
        self.faults = Counter()
        self._epoch_s, self._num_samples, self._virtual_time = epoch_s, num_samples, virtual_time
        self._writer: BurstWriter | None = None
        with ExitStack() as stack:
            self.device = device = Device(settings)
            stack.callback(device.close)
            with device.naming_failures(InputError):
                self._reader = SampleReader(device, self.faults, STALL_SECONDS)
                stack.callback(self._reader.close)
                if TX in device.directions:
                    self._writer = BurstWriter(device, self._reader, self.faults)
                    stack.callback(self._writer.close)
                    self.spare = self._writer.spare
                if settings.time_source:
                    device.set_time_on_pulse()
            self._closing = stack.pop_all()
        self._incoming = Chain(*self._conversion(RX))
        self._outgoing = Chain(*reversed(self._conversion(TX))) if self._writer else Chain()

    def __iter__(self) -> Iterator[Chunk]:
        for chunk in self._incoming.stream(self._device_chunks()):
            low, high = max(chunk.time, 0), min(chunk.end, self._num_samples)
            if low < high:
                yield Chunk(chunk.data[low - chunk.time : high - chunk.time], low, chunk.gap)
            if chunk.end >= self._num_samples:
                return

    def transmit(self, burst: Chunk) -> None:
        if self._writer is None:
            raise RunError("this radio has no tx_gain_db, so it may not transmit")
        self._outgoing.reset()
        if pieces := list(self._outgoing.stream([burst])):
            samples = np.concatenate([piece.data[:, 0] for piece in pieces])
            self._writer.add(Chunk(samples, pieces[0].time))

    def close(self) -> None:
        """The transmitter stops first. Each step is tried even if the one before fails."""
        with self.device.naming_failures(RunError):
            self._closing.close()

    def _device_chunks(self) -> Iterator[Chunk]:
        shared = self.device.settings.time_source is not None
        if not self._virtual_time:
            sleep(self._epoch_s - time.time() - _WAKE_EARLY_SECONDS)
        opened_at = max(0, self._host_time())

        def first_time(count: int) -> int:
            return opened_at if self._virtual_time else self._host_time() - count

        with self.device.naming_failures(RunError):
            self._reader.start(first_time, self._epoch_s * SECOND_NS if shared else None)
            while True:
                yield from self._reader.read()
                sent = self._writer.send_due() if self._writer else 0
                if sent and self._writer and self._writer.half_duplex:
                    yield self._reader.skip(sent)

    def _host_time(self) -> int:
        return round((time.time() - self._epoch_s) * self.device.sample_rate_hz)

    def _conversion(self, direction: int) -> list[Block]:
        """From the device's side inwards."""
        device = self.device
        channels = device.settings.channels if direction == RX else 1
        rates = device.sample_rate_hz, device.settings.sample_rate_hz
        blocks: list[Block] = []
        if offset := device.offsets_hz[direction] / device.sample_rate_hz:
            blocks.append(FrequencyShift(-offset if direction == RX else offset, channels))
        if abs(rates[0] / rates[1] - 1) > 1e-12:
            blocks.append(Resampler(*(rates if direction == RX else rates[::-1]), channels))
        return blocks
