"""Each link's settings, once `[[channel.links]]` has been laid over `[channel]`."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from sdrwsn.channel.multipath import FLAT, STANDARD_PROFILES, DelayProfile
from sdrwsn.config.schema import Channel, Link
from sdrwsn.config.site import Site
from sdrwsn.config.topology import DESTINATION, Topology, selects


@dataclass(frozen=True)
class LinkSpec:
    gain_db: float = 0.0
    delay_samples: float | None = None
    """None leaves it to be drawn."""
    profile: DelayProfile = FLAT
    fades_as_one: bool = False
    """The taps share one fading gain, as the echo of `multipath_db` shares the direct path's."""
    rician_k_db: float | None = None


def resolve_links(
    channel: Channel, topology: Topology, site: Site, sample_rate_hz: float
) -> dict[tuple[str, str], LinkSpec]:
    """By sender and listener. Later entries win, and a gain adds to the `site`'s."""
    common = LinkSpec()
    if channel.multipath_db is not None:
        echoing = DelayProfile.from_db((0, 1 / sample_rate_hz), (0, channel.multipath_db))
        common = LinkSpec(profile=echoing, fades_as_one=True)
    common = replace(common, **_changes(channel))
    entries = [(link, _changes(link)) for link in channel.links]
    links = {}
    for sender in topology.transmitters.values():
        own = [entry for entry in entries if selects(entry[0].sender, sender.name)]
        for group in topology.audiences(sender):
            for listener in topology.groups[group]:
                changes: dict[str, Any] = {}
                for link, given in own:
                    if selects(link.listener, listener):
                        changes |= given
                if listener != sender.name:
                    if site_db := site.gain_db(sender.name, listener):
                        changes["gain_db"] = changes.get("gain_db", 0.0) + site_db
                elif group != "source":
                    changes["gain_db"] = -math.inf  # What it hears of itself is its leak.
                links[sender.name, listener] = replace(common, **changes) if changes else common
    return links


def link_tables(channel: Channel) -> Iterator[tuple[str, Channel | Link]]:
    """The tables that may give taps, each with its name."""
    yield "channel", channel
    for index, link in enumerate(channel.links):
        yield f"channel.links[{index}]", link


def profile_in(keys: Channel | Link) -> DelayProfile | None:
    """The taps that one table gives, if it speaks of them at all."""
    if keys.delays_s:
        return DelayProfile.from_db(keys.delays_s, keys.powers_db or [0] * len(keys.delays_s))
    if keys.profile in STANDARD_PROFILES:
        return STANDARD_PROFILES[keys.profile]
    return None if keys.delays_s is None and keys.profile is None else FLAT


def profile_key(keys: Channel | Link) -> str:
    return "delays_s" if keys.delays_s or keys.profile is None else "profile"


def longest_paths(topology: Topology, delay: Callable[[str, str], float]) -> tuple[float, ...]:
    """For each hop, the greatest sum of `delay(sender, listener)` from a source to an antenna."""
    late = dict.fromkeys(topology.groups["source"], 0.0)

    def arrivals(group: str) -> dict[str, float]:
        return {
            listener: max(so_far + delay(sender, listener) for sender, so_far in late.items())
            for listener in topology.groups[group]
        }

    longest = [max(arrivals(DESTINATION).values())]
    for group in topology.hop_names[1:]:
        late = arrivals(group)
        longest.append(max(arrivals(DESTINATION).values()))
    return tuple(longest)


def _changes(keys: Channel | Link) -> dict[str, Any]:
    changes: dict[str, Any] = {
        key: value
        for key in ("gain_db", "delay_samples", "rician_k_db")
        if (value := getattr(keys, key, None)) is not None
    }
    if profile := profile_in(keys):
        changes |= {"profile": profile, "fades_as_one": False}
    return changes
