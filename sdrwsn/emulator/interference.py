"""What `channel.tones` and `channel.noise_bursts` put on the air at one antenna."""

import cmath
import math
from collections.abc import Iterator

import numpy as np

from sdrwsn._draws import draw_uniform
from sdrwsn._types import Array
from sdrwsn.channel.interference import NoiseBursts, Tone
from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.schema import Interferer
from sdrwsn.config.topology import selects
from sdrwsn.emulator.world import World


class Interference:
    """Every listener of an entry hears the same waveform, with a fixed phase of its own."""

    def __init__(self, derived: Derived, world: World, listener: str) -> None:
        cycle_samples = derived.flowgraph.layout.cycle_samples
        self._heard = []
        for label, keys, waveform, level in _interferers(derived, world):
            if selects(keys.listener, listener):
                turns = float(draw_uniform(f"{label}/phase/{listener}", 1)[0])
                gain = cmath.rect(level * 10 ** (keys.power_db / 20), 2 * math.pi * turns)
                span = [cycle * cycle_samples for cycle in keys.on_cycles or (0, math.inf)]
                self._heard.append((waveform, np.complex64(gain), span))

    def add_to(self, samples: Array, true_time: float, step: float) -> None:
        """`samples` are taken `step` apart from `true_time`."""
        for waveform, gain, span in self._heard:
            times = true_time + step * np.arange(len(samples))
            low, high = np.searchsorted(times, span)
            if low < high:
                samples[low:high] += gain * waveform.at(times[low:high])


def _interferers(
    derived: Derived, world: World
) -> Iterator[tuple[str, Interferer, Tone | NoiseBursts, float]]:
    """Each with the amplitude at which it leaves the matched filter as strong as a source."""
    flowgraph = derived.flowgraph
    rate_hz = flowgraph.radio.sample_rate_hz
    for index, tone in enumerate(flowgraph.channel.tones):
        level = derived.amplitude / math.sqrt(flowgraph.frame.samples_per_symbol)
        waveform = Tone(tone.offset_hz / rate_hz, tone.drift_hz_per_s / rate_hz**2)
        yield world.label("tone", str(index)), tone, waveform, level
    for index, keys in enumerate(flowgraph.channel.noise_bursts):
        label = world.label("noise-bursts", str(index))
        bursts = NoiseBursts(label, keys.duration_s * rate_hz, keys.interval_s * rate_hz)
        yield label, keys, bursts, derived.amplitude
