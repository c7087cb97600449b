"""The true end-to-end channel, for scoring and for the estimator named `perfect` alone."""

import math

import numpy as np

from sdrwsn._types import Array
from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.topology import DESTINATION
from sdrwsn.detection.frame import ChannelState
from sdrwsn.emulator.world import World

_PARTS_PER_KNOT = 8


class Truth:
    """Works the channel out from the seed. Called with the time at which a frame starts."""

    def __init__(self, derived: Derived, seed: int) -> None:
        self._derived = derived
        self._layout = layout = derived.flowgraph.layout
        self._world = World(derived, seed)
        fans = [fan for fans in self._world.fans.values() for fan in fans.values()]
        step = layout.pulse.samples_per_symbol
        knots = layout.data_symbols * step / min(fan.fading.knot_samples for fan in fans)
        num_parts = min(max(1, math.ceil(_PARTS_PER_KNOT * knots)), layout.data_symbols)
        first = layout.symbol_offset(layout.burst_symbols - layout.data_symbols)
        self._symbol_times = first + step * np.arange(layout.data_symbols)
        self._part_times = np.array(
            [p.mean() for p in np.array_split(self._symbol_times, num_parts)]
        )

    def __call__(self, frame_time: float) -> ChannelState:
        layout, topology = self._layout, self._derived.topology
        cycle = round((frame_time - layout.burst_start(0, 0)) / layout.cycle_samples)
        start = layout.burst_start(cycle, 0)
        # What each hop sends, as weights on the sources' symbols and then on each relay's noise.
        width = sum(layout.transmitters)
        sending = np.eye(layout.num_sources, width)[None]
        noise_level = math.sqrt(self._derived.noise_variance)
        branches = []
        for hop, group in enumerate(topology.hop_names):
            time = start + hop * layout.hop_delay_samples
            branches.append(self._links(group, DESTINATION, time) @ sending)
            if hop + 1 < layout.num_hops:
                column = sum(layout.transmitters[: hop + 1])
                own_noise = noise_level * np.eye(layout.relay_groups[hop], width, column)
                heard = self._links(group, topology.hop_names[hop + 1], time) @ sending + own_noise
                sending = self._relay_gains(heard) * heard
        weights = np.concatenate(branches, axis=1)
        noise = weights[..., layout.num_sources :]
        covariance = noise @ noise.conj().mT + noise_level**2 * np.eye(layout.num_branches)
        offsets = [self._world.oscillators[n].carrier_offset for n in topology.groups["source"]]
        carriers = np.exp(2j * np.pi * (start + self._symbol_times)[:, None] * offsets)
        amplitude = self._derived.amplitude
        return ChannelState(
            amplitude * weights[..., : layout.num_sources], amplitude**2 * covariance, carriers
        )

    def _links(self, senders: str, listeners: str, time: int) -> Array:
        """(parts, listeners, senders), for the burst that starts at `time`."""
        cycle = time // self._layout.cycle_samples
        groups, radios = self._derived.topology.groups, self._derived.radios

        def are_on(group: str) -> Array:
            return np.array([cycle not in range(*radios[n].off_cycles) for n in groups[group]])

        fans = [self._world.fans[name][listeners] for name in groups[senders]]
        gains = np.stack([fan.gains(time + self._part_times, cycle) for fan in fans], axis=2)
        return gains * np.outer(are_on(listeners), are_on(senders))

    def _relay_gains(self, heard: Array) -> Array | float:
        gain = self._derived.flowgraph.network.relay_gain
        if gain != "auto":
            return gain
        # A relay measures its power over the whole band, where noise counts once per sample.
        power = np.abs(heard) ** 2
        power[..., self._layout.num_sources :] *= self._layout.pulse.samples_per_symbol
        return 1 / np.sqrt(power.sum(axis=2, keepdims=True).mean(axis=0))
