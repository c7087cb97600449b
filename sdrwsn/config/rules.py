"""Rules that span keys: networks that cannot work are refused, with the reason."""

from collections.abc import Iterator
from typing import get_type_hints

from sdrwsn._errors import InputError
from sdrwsn._text import suggestion
from sdrwsn.config.flowgraph import Derived, Flowgraph
from sdrwsn.config.interference import alters_relay_gains, interference_problems
from sdrwsn.config.keys import check_value, shown
from sdrwsn.config.latency import common_latencies
from sdrwsn.config.message_rules import message_problems
from sdrwsn.config.multipath_rules import multipath_problems
from sdrwsn.config.parts import BLOCK, BUILTIN_NAMES, BUILTIN_OPTIONS, RELAY
from sdrwsn.config.power_rules import power_problems
from sdrwsn.config.schema import MAX_CFO, Network, ReceiverKeys
from sdrwsn.config.topology import selects
from sdrwsn.phy.coding import TAIL_BITS
from sdrwsn.phy.packet import OVERHEAD_BYTES
from sdrwsn.plugins.names import ClassName
from sdrwsn.plugins.part import Part
from sdrwsn.radio.profiles import EMULATOR, device_arguments

_MAX_NODES = 128
_MAX_SAMPLES_IN_FLIGHT = 50_000_000
# Joint detection tries every combination of all the sources' bits, for every symbol.
_MAX_ML_BITS = 8
_LEAST_AMPLITUDE = 1e-12
# The truth tries every set of them that may have been silent.
_MAX_DECODERS_WITH_TRUTH = 10


def check_rules(derived: Derived) -> None:
    network = _sizes, _names, _parts, _devices, _sync_mode, _site, _channel
    for rules in (*network, power_problems, interference_problems, _receiver, message_problems):
        for problem in rules(derived.flowgraph, derived):
            raise InputError(problem)


def _sizes(flowgraph: Flowgraph, derived: Derived) -> Iterator[str]:
    layout = flowgraph.layout
    num_nodes = sum(layout.transmitters) + layout.num_antennas
    if num_nodes > _MAX_NODES:
        yield f"network.relays makes {num_nodes} nodes in all; the limit is {_MAX_NODES}"
    if layout.payload_bytes < 1:
        least_bits = 8 * (OVERHEAD_BYTES + 1)
        least_bits = 2 * (least_bits + TAIL_BITS) if layout.coded else least_bits
        least_symbols = -(-least_bits // layout.constellation.bits_per_symbol)
        coding = f' with frame.code = "{flowgraph.frame.code}"' if layout.coded else ""
        coding += "" if layout.modulation == "qpsk" else f" in {layout.modulation}"
        yield (
            f"frame.symbols ({layout.symbols}) must exceed frame.training ({layout.training}) by "
            f"at least {least_symbols}, to hold the header, the CRC and a payload{coding}"
        )
    if layout.training < 2 * layout.num_sources + 4:
        yield (
            f"frame.training must be at least {2 * layout.num_sources + 4} to tell "
            f"{layout.num_sources} source(s) apart, not {layout.training}"
        )
    needed = max(layout.num_branches + layout.num_sources + 8, 32)
    if layout.preamble + layout.training < needed:
        yield (
            f"frame.preamble plus frame.training must be at least {needed} to find frames and "
            f"measure the noise on {layout.num_branches} branches (hops times antennas)"
        )
    if layout.pilots < (needed := 2 * max(layout.transmitters) + 8):
        yield f"frame.pilots must be at least {needed} for a group of {max(layout.transmitters)}"
    in_flight = num_nodes * (layout.relay_delay_cycles + 1) * layout.cycle_samples
    if in_flight > _MAX_SAMPLES_IN_FLIGHT:
        yield (
            f"this network would hold {in_flight:,} samples in flight; the limit is "
            f"{_MAX_SAMPLES_IN_FLIGHT:,}. Lower frame.symbols, network.relay_delay_cycles or "
            "network.relays"
        )
    if len(flowgraph.payload.files) > layout.num_sources:
        yield (
            f"payload.files names {len(flowgraph.payload.files)} files, but network.sources is "
            f"{layout.num_sources}"
        )


def _names(flowgraph: Flowgraph, derived: Derived) -> Iterator[str]:
    topology = derived.topology
    named = [(f"nodes.{name}", name) for name in flowgraph.nodes]
    for index, link in enumerate(flowgraph.channel.links):
        named.append((f"channel.links[{index}].from", link.sender))
        named.append((f"channel.links[{index}].to", link.listener))
    for key, name in named:
        if name not in topology.selectors:
            yield f"{key}: there is no node {name!r}; {suggestion(name, topology.selectors)}"
    for index, link in enumerate(flowgraph.channel.links):
        if not any(
            selects(link.listener, listener)
            for sender in topology.transmitters.values()
            if selects(link.sender, sender.name)
            for group in topology.audiences(sender)
            for listener in topology.groups[group]
        ):
            yield (
                f"channel.links[{index}]: {link.listener} does not hear {link.sender}; a relay "
                "group hears only the group before it, unless channel.overhearing = true"
            )
    if not flowgraph.network.separate_destinations:
        for antenna in topology.antennas:
            if antenna in flowgraph.nodes and len(topology.antennas) > 1:
                yield (
                    f"nodes.{antenna}: the antennas share one radio; use nodes.destination, or "
                    "set network.separate_destinations = true"
                )


def _parts(flowgraph: Flowgraph, derived: Derived) -> Iterator[str]:
    for name, keys in flowgraph.nodes.items():
        if (keys.relay is not None or keys.relay_options) and not selects("relay", name):
            yield f"nodes.{name} is no relay, so it takes neither relay nor relay_options"
    unused = Part("network.relay", RELAY, flowgraph.network.relay, {})
    for part in (*derived.parts.every, unused):
        given, builtin = part.given, BUILTIN_NAMES[part.role]
        is_data = given is None or isinstance(given, str | int | float | list | dict)
        if is_data and given not in builtin and not ClassName.parse(given):
            choices = " or ".join([*map(shown, builtin), 'a class, such as "mine.py:Class"'])
            key = f"{part.key}.block" if part.role is BLOCK else part.key
            yield f"{key} must be {choices}, not {shown(given)}"
        if part.is_builtin:
            table, twin = (Network, "relay_") if part.role is RELAY else (ReceiverKeys, "")
            for option in part.options.keys() & set(BUILTIN_OPTIONS[part.role]):
                kind = get_type_hints(table, include_extras=True)[twin + option]
                check_value(part.options[option], kind, f"{part.key}_options.{option}")
    if derived.decoding_relays and (count := flowgraph.network.sources) > 1:
        name = derived.decoding_relays[0]
        yield (
            f'{derived.parts.relay(name).key} = "decode" cannot work: {name} has one antenna, '
            f"and cannot separate {count} sources that send at once; set network.sources = 1, or "
            'let the relays "amplify"'
        )


def _devices(flowgraph: Flowgraph, derived: Derived) -> Iterator[str]:
    radio, frame = flowgraph.radio, flowgraph.frame
    room_hz = radio.sample_rate_hz / 2 - (1 + frame.rolloff) / 2 * derived.symbol_rate_hz
    for name, spec in derived.radios.items():
        # Without it, SoapySDR would ask every driver, and some search the network.
        if spec.device != EMULATOR and not device_arguments(spec.device).get("driver"):
            yield (
                f'the device of {name} must be "emulator" or a SoapySDR string with a driver, such '
                f'as "driver=uhd,serial=30C6", not {spec.device!r}'
            )
        if abs(spec.tuning_offset_hz) > room_hz:
            yield (
                f"tuning_offset_hz of {name} may be at most {room_hz:.0f}, or the signal leaves "
                "the band; raise frame.samples_per_symbol and radio.sample_rate_hz"
            )


def _sync_mode(flowgraph: Flowgraph, derived: Derived) -> Iterator[str]:
    network, layout = flowgraph.network, flowgraph.layout
    mode = f'network.sync = "{network.sync}"'
    if network.sync == "burst" and max(layout.transmitters) > 1:
        yield (
            f"{mode} allows one transmitter per slot, since radios without timestamps cannot send "
            'together; use network.sources = 1 and network.relays of 1 each, or "beacon"'
        )
    for name, spec in derived.radios.items():
        modes = spec.profile.sync.get(role := name.partition("-")[0])
        if not modes:
            yield f'{name} must transmit, which a radio of preset "{spec.preset}" cannot'
        elif network.sync not in modes:
            needs = "a 10 MHz and PPS input" if network.sync == "shared" else "timed sending"
            yield (
                f'{mode} needs {needs}, which {name} ("{spec.preset}") lacks; as a {role} it can '
                f"use {' or '.join(modes)}"
            )
        if spec.off_cycles[0] > spec.off_cycles[1]:
            yield f"off_cycles of {name} must be [first, after last], not {list(spec.off_cycles)}"
    if network.sync == "shared":
        tables = {"radio": flowgraph.radio} | {f"nodes.{n}": k for n, k in flowgraph.nodes.items()}
        for table, keys in tables.items():
            if keys.ppm or keys.exact_ppm:
                yield (
                    f"{table}.{'ppm' if keys.ppm else 'exact_ppm'} describes free-running radios, "
                    f'but {mode} locks them to one reference; use "beacon" or "burst"'
                )
    if network.sync == "burst":
        jitter_s = sum(derived.radios[name].jitter_s for name in derived.topology.transmitters)
        needed = jitter_s * derived.symbol_rate_hz
        if layout.num_hops == 1:  # Bursts under half a cycle apart are taken for one frame.
            needed = max(needed, 2 * needed - layout.burst_symbols)
        if needed > layout.guard:
            yield f"frame.guard must be over {needed:.0f}, or radio.jitter_s lets bursts collide"
    if derived.needed_cfo > MAX_CFO:
        yield (
            f"radio.ppm and channel.source_cfo allow offsets of {derived.needed_cfo:.3f} cycles "
            f"per symbol; the limit is {MAX_CFO}. Raise radio.sample_rate_hz or lower "
            "radio.frequency_hz"
        )
    drift_symbols = derived.max_clock_error * layout.burst_symbols
    if network.sync == "beacon" and drift_symbols > 0.2:
        yield (
            f"with {mode}, clocks this poor slip {drift_symbols:.2f} symbols within a frame; the "
            "limit is 0.2. Lower frame.symbols or radio.ppm"
        )
    drift_symbols = derived.max_clock_error * layout.cycle_samples / layout.pulse.samples_per_symbol
    if network.sync == "beacon" and drift_symbols > 1:
        yield (
            f"with {mode}, clocks this poor slip {drift_symbols:.1f} symbols between beacons; the "
            "limit is 1. Lower frame.symbols, frame.guard or radio.ppm"
        )


def _site(flowgraph: Flowgraph, derived: Derived) -> Iterator[str]:
    return derived.site.problems()


def _channel(flowgraph: Flowgraph, derived: Derived) -> Iterator[str]:
    channel, topology = flowgraph.channel, derived.topology
    yield from multipath_problems(flowgraph, derived)
    if derived.amplitude < _LEAST_AMPLITUDE:
        yield 'network.relay_gain makes the signal grow past any radio\'s range; try "auto"'
    if channel.fading != "trace":
        return
    if not channel.trace:
        yield 'channel.fading = "trace" needs channel.trace, the path of a .npy file'
    if channel.trace_from not in topology.hop_names:
        yield f"channel.trace_from must be a group: {suggestion('', topology.hop_names)}"
    audiences = topology.audiences(topology.transmitters[f"{channel.trace_from}-1"])
    audiences = tuple(group for group in audiences if group != "source")
    if channel.trace_to not in audiences:
        yield f"channel.trace_to must hear {channel.trace_from}: {suggestion('', audiences)}"


def _receiver(flowgraph: Flowgraph, derived: Derived) -> Iterator[str]:
    layout = flowgraph.layout
    if flowgraph.receiver.detector == "zf" and layout.num_sources > layout.num_branches:
        yield (
            f'receiver.detector = "zf" cannot separate {layout.num_sources} sources on '
            f"{layout.num_branches} branch(es); raise network.destinations"
        )
    most_sources = _MAX_ML_BITS // layout.constellation.bits_per_symbol
    if flowgraph.receiver.detector == "ml" and layout.num_sources > most_sources:
        yield (
            f'receiver.detector = "ml" tries every combination of symbols, so with '
            f"{layout.modulation} its limit is {most_sources} sources, not {layout.num_sources}; "
            'use "mmse" or lower network.sources'
        )
    if flowgraph.receiver.taps != "auto" and flowgraph.receiver.taps > layout.most_taps:
        yield (
            f"receiver.taps may be at most {layout.most_taps} here, not {flowgraph.receiver.taps}; "
            "more need a longer frame.training, or frame.guard"
        )
    if flowgraph.receiver.estimator == "perfect" and not has_exact_truth(derived):
        yield (
            'receiver.estimator = "perfect" needs a channel that the links alone describe: the '
            'emulator, and network.sync = "shared" with no phase noise, tuning offset, '
            "uncorrected latency, interference at relays of automatic gain, or relays and blocks "
            f"of your own. Decoding relays may be at most {_MAX_DECODERS_WITH_TRUTH}, on links "
            "with no delays or echoes"
        )


def has_exact_truth(derived: Derived) -> bool:
    shared = derived.flowgraph.network.sync == "shared" and derived.uses_emulator
    centred = not any(spec.tuning_offset_hz for spec in derived.radios.values())
    altered = derived.parts.alters_air or alters_relay_gains(derived.flowgraph)
    aligned = common_latencies(derived) is not None
    steady = shared and centred and aligned and not derived.phase_wander
    return steady and not altered and _decoders_have_truth(derived)


def _decoders_have_truth(derived: Derived) -> bool:
    """A decoding relay times its copy by the strongest path, which noise may choose."""
    if not (decoders := derived.decoding_relays):
        return True
    drawn = derived.flowgraph.channel.max_delay_samples
    return len(decoders) <= _MAX_DECODERS_WITH_TRUTH and not any(
        any(link.profile.delays_s) or (drawn if link.delay_samples is None else link.delay_samples)
        for link in derived.links.values()
    )
