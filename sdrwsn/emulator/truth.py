"""The true end-to-end channel, for scoring and for the estimator named `perfect` alone."""

import math

import numpy as np

from sdrwsn.channel.relaying import stack, transmissions
from sdrwsn.config.flowgraph import Derived
from sdrwsn.detection.spec import ChannelState
from sdrwsn.emulator.world import World

# The truth is held still over each part. In Clarke fading that leaves a link an error of -56 dB.
_PARTS_PER_KNOT = 8


class Truth:
    """Works the channel out from the seed. Called with the time at which a frame starts."""

    def __init__(self, derived: Derived, seed: int) -> None:
        self._derived = derived
        self._layout = layout = derived.flowgraph.layout
        self._world = World(derived, seed)
        step = layout.pulse.samples_per_symbol
        knots = layout.data_symbols * step / self._world.knot_samples
        num_parts = min(max(1, math.ceil(_PARTS_PER_KNOT * knots)), layout.data_symbols)
        first = layout.symbol_offset(layout.burst_symbols - layout.data_symbols)
        self._symbol_times = first + step * np.arange(layout.data_symbols)
        self._part_times = np.array(
            [p.mean() for p in np.array_split(self._symbol_times, num_parts)]
        )

    def __call__(self, frame_time: float) -> ChannelState:
        layout, derived = self._layout, self._derived
        cycle = round((frame_time - layout.burst_start(0, 0)) / layout.cycle_samples)
        start = layout.burst_start(cycle, 0)
        links = self._world.links(start, self._part_times)
        sent = transmissions(
            layout.num_sources,
            links.to_relays,
            derived.flowgraph.network.relay_gain,
            noise_variance=derived.noise_variance,
            samples_per_symbol=layout.pulse.samples_per_symbol,
        )
        heard = stack([x.through(g) for x, g in zip(sent, links.to_destination, strict=True)])
        sources = derived.topology.groups["source"]
        offsets = [self._world.oscillators[name].carrier_offset for name in sources]
        return ChannelState(
            derived.amplitude * heard.from_sources,
            derived.amplitude**2 * heard.noise_covariance(derived.noise_variance),
            np.exp(2j * np.pi * (start + self._symbol_times)[:, None] * offsets),
        )
