"""The rules of `channel.tones` and `channel.noise_bursts`."""

from collections.abc import Iterator

from sdrwsn._text import suggestion
from sdrwsn.config.flowgraph import Derived, Flowgraph
from sdrwsn.config.topology import selects

# Each burst costs a draw, and closer ones would be heard as steady noise.
_LEAST_INTERVAL_SAMPLES = 100


def interference_problems(flowgraph: Flowgraph, derived: Derived) -> Iterator[str]:
    channel, topology = flowgraph.channel, derived.topology
    rate_hz = flowgraph.radio.sample_rate_hz
    listeners = [
        n for n in (*topology.transmitters, *topology.antennas) if topology.num_channels(n)
    ]
    for table in ("tones", "noise_bursts"):
        for index, keys in enumerate(getattr(channel, table)):
            entry, name = f"channel.{table}[{index}]", keys.listener
            if name not in topology.selectors:
                remedy = suggestion(name, topology.selectors)
                yield f"{entry}.to: there is no node {name!r}; {remedy}"
            if not any(selects(name, listener) for listener in listeners):
                yield f"{entry}.to: {name} receives nothing in this network"
            if keys.on_cycles and keys.on_cycles[0] > keys.on_cycles[1]:
                yield f"{entry}.on_cycles must be [first, after last], not {list(keys.on_cycles)}"
    for index, tone in enumerate(channel.tones):
        if abs(tone.offset_hz) > rate_hz / 2:
            yield (
                f"channel.tones[{index}].offset_hz must be within {rate_hz / 2:g} of the centre, "
                f"which is half of radio.sample_rate_hz, not {tone.offset_hz:g}"
            )
    for index, bursts in enumerate(channel.noise_bursts):
        entry = f"channel.noise_bursts[{index}]"
        if bursts.interval_s < (least_s := _LEAST_INTERVAL_SAMPLES / rate_hz):
            yield (
                f"{entry}.interval_s must be at least {least_s:g}, which is "
                f"{_LEAST_INTERVAL_SAMPLES} samples, not {bursts.interval_s:g}"
            )
        if bursts.duration_s > bursts.interval_s:
            yield (
                f"{entry}.duration_s may be at most its interval_s, {bursts.interval_s:g}, not "
                f"{bursts.duration_s:g}"
            )


def alters_relay_gains(flowgraph: Flowgraph) -> bool:
    """An automatic gain falls with all that its relay hears, which the true channel leaves out."""
    interferers = (*flowgraph.channel.tones, *flowgraph.channel.noise_bursts)
    at_relays = any(selects("relay", keys.listener) for keys in interferers)
    return at_relays and flowgraph.network.relay_gain == "auto"
