"""Warnings about keys that are allowed, but will not do what they seem to."""

import math
import warnings
from collections.abc import Iterator

from sdrwsn._errors import InputWarning
from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.links import link_tables, profile_in, profile_key
from sdrwsn.config.parts import BUILTIN_NAMES, BUILTIN_OPTIONS, RELAY
from sdrwsn.config.power_rules import highest_level_dbfs
from sdrwsn.config.schema import ReceiverKeys
from sdrwsn.config.topology import DESTINATION, selects
from sdrwsn.radio.profiles import EMULATOR


def warn_of_doubtful_keys(derived: Derived) -> None:
    for advice in (_doppler, _taps, _site, _options, _blocks, _latency, _bound, _level, _padding):
        for message in advice(derived):
            warnings.warn(message, InputWarning, stacklevel=5)


def _doppler(derived: Derived) -> Iterator[str]:
    channel = derived.flowgraph.channel
    if bool(channel.doppler) != (channel.fading == "clarke"):
        yield (
            f'channel.doppler is {channel.doppler:g} with channel.fading = "{channel.fading}"; '
            'the channel moves within a frame only with "clarke" and a doppler above 0'
        )


def _taps(derived: Derived) -> Iterator[str]:
    channel = derived.flowgraph.channel
    if channel.multipath_db is not None and profile_in(channel):
        yield f"channel.multipath_db is ignored, since channel.{profile_key(channel)} is set"
    rician = [table for table, keys in link_tables(channel) if keys.rician_k_db is not None]
    if rician and channel.fading == "none":
        yield f'{rician[0]}.rician_k_db is ignored, since channel.fading is "none"'


def _site(derived: Derived) -> Iterator[str]:
    """With real radios, positions are only ever drawn."""
    return derived.site.advice() if derived.uses_emulator else iter(())


def _options(derived: Derived) -> Iterator[str]:
    """Not an error, so that a part can be swapped for a built-in one by setting one key."""
    for part in derived.parts.every:
        if part.is_builtin:
            taken = () if part.given == "decode" else BUILTIN_OPTIONS[part.role]
            for option in part.options.keys() - set(taken):
                yield f'{part.key}_options.{option} is ignored by "{part.given}"'
    network = derived.flowgraph.network
    if not network.relays and network.relay not in BUILTIN_NAMES[RELAY]:
        yield "network.relay is ignored, since network.relays is empty"


def _blocks(derived: Derived) -> Iterator[str]:
    topology = derived.topology
    listeners = [
        n for n in (*topology.transmitters, *topology.antennas) if topology.num_channels(n)
    ]
    for name, keys in derived.flowgraph.nodes.items():
        if keys.tx_blocks and selects(DESTINATION, name):
            yield f"nodes.{name}.tx_blocks is ignored: the destination sends nothing"
        if keys.rx_blocks and not any(selects(name, listener) for listener in listeners):
            yield f"nodes.{name}.rx_blocks is ignored: {name} receives nothing in this network"


def _latency(derived: Derived) -> Iterator[str]:
    topology, reach = derived.topology, derived.layout.search_samples
    for name in filter(topology.num_channels, topology.transmitters):
        spec = derived.radios[name]
        if spec.tx_advance_samples != "auto" or not spec.needs_emulator:
            continue
        if spec.round_trip_samples > reach:
            yield (
                f"{name}'s round trip of {spec.round_trip_samples:g} samples is beyond the {reach} "
                f"that nodes search; set radio.max_latency_samples = {spec.round_trip_samples:g}"
            )
            return
        if spec.round_trip_samples and not spec.leak_gain and derived.network.sync != "burst":
            yield (
                f"{name} cannot hear itself, so its bursts leave late by its latency; "
                f"set its tx_advance_samples = {spec.round_trip_samples:g}"
            )
            return


def _bound(derived: Derived) -> Iterator[str]:
    keys, num_branches = derived.estimator_keys, derived.flowgraph.layout.num_branches
    usual = keys.bound == "auto" and keys.noise_probability <= ReceiverKeys().noise_probability
    if keys.estimator not in ("beacon", "sm-nlms") or usual:
        return
    from sdrwsn.theory.updates import low_bound_advice, noise_bound  # SciPy, only if needed.

    if keys.bound == "auto":
        bound = noise_bound(keys.noise_probability, num_branches, num_branches)
        cause = f"noise_probability = {keys.noise_probability:g} gives a bound of {bound:.2g},"
    elif keys.bound == "varying":
        bound = math.sqrt(keys.alpha * num_branches)
        cause = f"alpha = {keys.alpha:g} takes the varying bound to about {bound:.2g},"
    else:
        bound, cause = keys.bound, f"bound is {keys.bound:g},"
    if advice := low_bound_advice(bound, num_branches):
        yield f"receiver.{cause} {advice}"


def _level(derived: Derived) -> Iterator[str]:
    """The key's own limit costs PSK a few peaks, but 16QAM its outer points."""
    layout, level_dbfs = derived.layout, derived.flowgraph.radio.tx_level_dbfs
    if layout.modulation != "16qam" or level_dbfs == "auto" or derived.sets_power:
        return
    if level_dbfs > (most_dbfs := highest_level_dbfs(layout)):
        yield (
            f"radio.tx_level_dbfs = {level_dbfs:g} clips the peaks of 16qam; set it to "
            f"{math.floor(10 * most_dbfs) / 10:g} or less"
        )


def _padding(derived: Derived) -> Iterator[str]:
    layout = derived.layout
    for name in derived.topology.transmitters:
        spec = derived.radios[name]
        buffer = spec.profile.send_buffer_samples
        if spec.device == EMULATOR or not buffer:
            continue
        problem = f"{name} pads its bursts to buffers of {buffer} samples, and will lose some"
        if not spec.profile.timed_transmit:
            if math.ceil(layout.burst_samples / buffer) * buffer > layout.cycle_samples:
                yield f"{problem}; raise frame.guard or radio.jitter_s"
            continue
        # Each burst then waits up to a cycle for the next. Meanwhile one buffer is held back, one
        # is being read, and one is the margin.
        crowded = layout.slot_samples + buffer > layout.cycle_samples
        if crowded and (short := layout.cycle_samples + 3 * buffer - derived.lead_samples) > 0:
            cycles = layout.relay_delay_cycles + math.ceil(short / layout.cycle_samples)
            yield f"{problem}; set network.relay_delay_cycles = {cycles}"
