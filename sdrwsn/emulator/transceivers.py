"""The emulated radios: from a node's samples to the air's, and back."""

import cmath
import math
from collections.abc import Iterator

from sdrwsn._draws import draw_bytes, draw_uniform, noise_generator
from sdrwsn._types import Array
from sdrwsn.channel.front_end import FrontEnd
from sdrwsn.channel.kernels import add_noise
from sdrwsn.channel.oscillator import PhaseNoise
from sdrwsn.config.flowgraph import Derived
from sdrwsn.emulator.interference import Interference
from sdrwsn.emulator.medium import Medium
from sdrwsn.emulator.world import World
from sdrwsn.phy.polyphase import interpolator, phasor
from sdrwsn.stream.chunk import Chunk


class EmulatedRadio:
    """One antenna's transmit and receive paths. `name` is a node, or a destination antenna."""

    def __init__(self, derived: Derived, world: World, name: str) -> None:
        flowgraph, spec = derived.flowgraph, derived.radios[name]
        sample_rate_hz = flowgraph.radio.sample_rate_hz
        self.oscillator = world.oscillators[name]
        self._tx_latency, self._rx_latency = spec.tx_latency_samples, spec.rx_latency_samples
        self._hears_whole_samples = self.oscillator.keeps_true_time and not self._rx_latency % 1
        self.leak_gain = spec.leak_gain
        self._off = [cycle * flowgraph.layout.cycle_samples for cycle in spec.off_cycles]
        self._noise_scale = derived.amplitude * math.sqrt(derived.noise_variance)
        self._noise_key = int.from_bytes(
            draw_bytes(world.label("noise", name), 8), "big", signed=True
        )
        self._interference = Interference(derived, world, name)
        self._jitter = noise_generator(world.label("jitter", name))
        self._jitter_samples = spec.jitter_s * sample_rate_hz if _is_untimed(derived, name) else 0
        self._transmit_wander, self._receive_wander = (
            PhaseNoise(
                spec.linewidth_hz / sample_rate_hz,
                noise_generator(world.label(purpose, world.radio_of(name))),
            )
            if spec.linewidth_hz
            else None
            for purpose in ("transmit-phase", "receive-phase")
        )
        dc_angle = 2 * math.pi * float(draw_uniform(world.label("dc", name), 1)[0])
        self._front_end = FrontEnd(
            spec.iq_gain_db,
            spec.iq_phase_deg,
            0 if spec.dc_dbfs is None else cmath.rect(10 ** (spec.dc_dbfs / 20), dc_angle),
            None if spec.clip_dbfs is None else 10 ** (spec.clip_dbfs / 20),
            spec.adc_bits,
            0 if spec.tx_carrier_dbfs is None else 10 ** (spec.tx_carrier_dbfs / 20),
            spec.tx_ramp_samples,
        )

    def send(self, samples: Array, local_time: int) -> Chunk | None:
        """The burst as it goes on the air, in true time; None while the radio is off."""
        oscillator = self.oscillator
        if self._jitter_samples:
            local_time += round(self._jitter.uniform(0, self._jitter_samples))
        leaving = local_time + self._tx_latency
        true_time = oscillator.to_true(leaving)
        if self._off[0] <= true_time + len(samples) / 2 < self._off[1]:
            return None
        samples = self._front_end.transmit(samples)
        if self._transmit_wander:
            samples = samples * self._transmit_wander.next(len(samples))
        first = math.floor(true_time)
        if not oscillator.keeps_true_time or first != true_time:
            start, step = oscillator.to_local(first) - leaving, 1 + oscillator.error
            count = math.ceil(len(samples) / step) + 1
            samples = interpolator().resample(samples[:, None], start, count, step)[:, 0]
        if oscillator.carrier_offset or oscillator.phase:
            turns = phasor(oscillator.carrier_offset, len(samples), oscillator.phase_at(first))
            samples = samples * turns
        return Chunk(samples, first)

    def heard_until(self, true_time: int) -> int:
        """How many local samples the air up to `true_time` settles."""
        if self._hears_whole_samples:
            return true_time
        return max(0, math.floor(self.oscillator.to_local(true_time - interpolator().reach - 1)))

    def arrival(self, local_time: int) -> float:
        """The true time at which the sample with that stamp met the antenna."""
        return self.oscillator.to_true(local_time - self._rx_latency)

    def receive(self, medium: Medium, local_time: int, count: int) -> Array:
        """`count` samples from `local_time`."""
        oscillator = self.oscillator
        true_time, step = self.arrival(local_time), 1 / (1 + oscillator.error)
        if self._hears_whole_samples:
            samples = medium.read(round(true_time), count)
        else:
            first = math.floor(true_time) - interpolator().reach
            air = medium.read(first, interpolator().span(count, step) + 1)
            samples = interpolator().resample(air[:, None], true_time - first, count, step)[:, 0]
        self._interference.add_to(samples, true_time, step)
        if oscillator.carrier_offset or oscillator.phase:
            phase = oscillator.phase_at(true_time)
            samples *= phasor(-oscillator.carrier_offset * step, count, -phase)
        if self._receive_wander:
            samples *= self._receive_wander.next(count)
        if self._off[1] > self._off[0]:
            deaf = (round(oscillator.to_local(time)) - local_time for time in self._off)
            samples[slice(*(max(at, 0) for at in deaf))] = 0
        add_noise(samples, self._noise_scale, self._noise_key, local_time)
        return self._front_end.receive(samples)


class SampleLoss:
    """Overflows of a receive stream, at random times.

    With timestamps, time jumps over the loss. Without, the count runs on and falls behind.
    """

    def __init__(self, derived: Derived, label: str, name: str, start_time: int) -> None:
        spec = derived.radios[name]
        self._rng = noise_generator(label)
        self._rate = spec.losses_per_s / derived.flowgraph.radio.sample_rate_hz
        self._length = spec.loss_samples
        self._timestamps = not _is_untimed(derived, name)
        self._next = self._after(start_time)
        self._pending_gap = False
        self.uncounted = 0
        """Samples that the node's own count has missed."""

    def apply(self, chunk: Chunk) -> Iterator[Chunk]:
        time = chunk.time
        while time < chunk.end:
            if time < self._next:
                stop = int(min(self._next, chunk.end))
                data = chunk.data[time - chunk.time : stop - chunk.time]
                yield Chunk(data, time - self.uncounted, self._pending_gap)
                self._pending_gap = False
            else:
                resume = int(self._next) + self._length
                stop = min(resume, chunk.end)
                if not self._timestamps:
                    self.uncounted += stop - time
                self._pending_gap = True
                if stop == resume:
                    self._next = self._after(resume)
            time = stop

    def _after(self, time: int) -> float:
        return time + math.ceil(self._rng.exponential(1 / self._rate)) if self._rate else math.inf


def _is_untimed(derived: Derived, name: str) -> bool:
    """A virtual SoapySDR radio is given true times, and hides them itself if its driver would."""
    spec = derived.radios[name]
    untimed = derived.flowgraph.network.sync == "burst" or not spec.profile.timestamps
    return untimed and not spec.is_virtual
