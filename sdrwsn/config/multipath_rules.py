"""Rules for the delays and taps of `[channel]` and `[[channel.links]]`."""

import math
from collections.abc import Iterator

from sdrwsn.channel.multipath import STANDARD_PROFILES
from sdrwsn.config.flowgraph import Derived, Flowgraph
from sdrwsn.config.links import link_tables, longest_paths, profile_in, profile_key
from sdrwsn.config.schema import Channel, Link
from sdrwsn.phy.layout import MAX_SPREAD_SYMBOLS

# A delay this many times the limit is a slip of the unit: milliseconds are the nearest.
_WRONG_UNIT_FACTOR = 1000
# Delays that add up to this fit in the pulses' own tails, and need no guard.
_SHORT_SYMBOLS = 3
_SLOWER = "shorten the delays, lower radio.sample_rate_hz or raise frame.samples_per_symbol"


def multipath_problems(flowgraph: Flowgraph, derived: Derived) -> Iterator[str]:
    for table, keys in link_tables(flowgraph.channel):
        yield from _combination(table, keys)
        yield from _length(table, keys, derived.symbol_rate_hz)
    channel, layout = flowgraph.channel, flowgraph.layout
    delay = max([channel.max_delay_samples, *(link.delay_samples or 0 for link in channel.links)])
    is_short = delay * layout.num_hops <= _SHORT_SYMBOLS * layout.pulse.samples_per_symbol
    if not is_short or any(profile_in(keys) for _, keys in link_tables(channel)):
        yield from _spread(flowgraph, derived)


def _combination(table: str, keys: Channel | Link) -> Iterator[str]:
    delays_s, powers_db = keys.delays_s or (), keys.powers_db or ()
    if keys.profile in STANDARD_PROFILES and (delays_s or powers_db):
        yield (
            f'{table}.profile = "{keys.profile}" takes the place of delays_s and powers_db; '
            'remove them or set them to [], or set profile = "none"'
        )
    if powers_db and len(powers_db) != len(delays_s):
        yield (
            f"{table}.powers_db has {len(powers_db)} value(s) and {table}.delays_s has "
            f"{len(delays_s)}; give a delay and a power for each tap, or powers_db = [] for equal "
            "powers"
        )


def _length(table: str, keys: Channel | Link, symbol_rate_hz: float) -> Iterator[str]:
    if not (profile := profile_in(keys)):
        return
    key, longest_s = f"{table}.{profile_key(keys)}", max(profile.delays_s)
    symbols = _rounded(longest_s * symbol_rate_hz)
    limit = f"{MAX_SPREAD_SYMBOLS} symbols, or {MAX_SPREAD_SYMBOLS / symbol_rate_hz:g} s"
    if keys.delays_s and symbols > _WRONG_UNIT_FACTOR * MAX_SPREAD_SYMBOLS:
        yield (
            f"{key} is in seconds, and {longest_s:g} s is far past the limit of {limit}; "
            "a microsecond is 1e-6"
        )
    if symbols > MAX_SPREAD_SYMBOLS:
        yield f"{key} has a tap {symbols:g} symbols late; the limit is {limit}: {_SLOWER}"


def _spread(flowgraph: Flowgraph, derived: Derived) -> Iterator[str]:
    layout, most_drawn = flowgraph.layout, flowgraph.channel.max_delay_samples

    def latest_samples(sender: str, listener: str) -> float:
        link = derived.links[sender, listener]
        delay = most_drawn if link.delay_samples is None else link.delay_samples
        return delay + max(link.profile.delays_s) * flowgraph.radio.sample_rate_hz

    samples = max(longest_paths(derived.topology, latest_samples))
    symbols = _rounded(samples / layout.pulse.samples_per_symbol)
    found = f"the channel's delays add up to {symbols:g} symbols over {layout.num_hops} hop(s)"
    if symbols > MAX_SPREAD_SYMBOLS:
        yield f"{found}; the limit is {MAX_SPREAD_SYMBOLS}: {_SLOWER}"
    if symbols > layout.guard:
        yield (
            f"{found}, and must fit the guard of {layout.guard}; set frame.guard = "
            f"{math.ceil(symbols)}, or {_SLOWER}"
        )


def _rounded(symbols: float) -> float:
    """Seconds times hertz may land a rounding error above a limit that they only meet."""
    return round(symbols, 4)
