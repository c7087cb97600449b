"""Giving the emulator and its guests processes of their own, where that shortens a run.

This module is quick to load, so that the command can start them before its own imports.
"""

import sys
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from itertools import accumulate

from sdrwsn._cores import usable_cores
from sdrwsn._processes import Child
from sdrwsn.config.flowgraph import Derived
from sdrwsn.radio.profiles import EMULATOR

FIRST_STAGE = "first-stage"
_MODULES = ("sdrwsn.network.processes", "sdrwsn.emulator.server")
# A process takes about as long to start as the receiver takes over so many of its samples,
_RECEIVER_SAMPLES = 15e6
# or as half of the emulator's work on so many, at all radios together.
_AIR_SAMPLES = 80e6
# Even with a head start, it is not worth the memory below so many at all radios.
_LEAST_SAMPLES = 15e6
# With fewer transmitters in either stage, the receiver is as slow as the whole emulator.
_LEAST_STAGE_NODES = 12
# What 64 listeners hear of one slot must fit a message between the stages.
_MOST_STAGE_CYCLE_SAMPLES = 2**16


@dataclass(frozen=True)
class Placement:
    """The processes that are getting ready, by part. With none, the run stays in one."""

    children: Mapping[str, Child] = field(default_factory=dict)
    first_stage_hops: int = 0


@contextmanager
def placing(
    derived: Derived, num_frames: int, *, has_head_start: bool = False
) -> Iterator[Placement]:
    num_samples = derived.duration_samples(num_frames)
    at_radios = num_samples * len(derived.radios)
    at_receiver = num_samples * len(derived.topology.antennas)
    num_hops, names = 0, []
    if _can_move(derived):
        if at_radios > _AIR_SAMPLES and (num_hops := _first_stage_hops(derived)):
            names = [EMULATOR, FIRST_STAGE]
        elif at_receiver > _RECEIVER_SAMPLES or (has_head_start and at_radios > _LEAST_SAMPLES):
            names = [EMULATOR]
    with ExitStack() as stack:
        children = {name: stack.enter_context(closing(Child(name, _MODULES))) for name in names}
        yield Placement(children, num_hops)


def _can_move(derived: Derived) -> bool:
    """Users' classes stay where their owners can see them, and messages set their own pace."""
    if derived.parts.own or derived.message_inputs or usable_cores() < 2 or not sys.executable:
        return False
    return all(spec.device == EMULATOR for spec in derived.radios.values())


def _first_stage_hops(derived: Derived) -> int:
    """Where to cut the network most evenly, or 0 to leave it whole."""
    layout = derived.layout
    if derived.flowgraph.channel.overhearing or layout.cycle_samples > _MOST_STAGE_CYCLE_SAMPLES:
        return 0
    total = sum(layout.transmitters)
    smaller = [min(count, total - count) for count in accumulate(layout.transmitters)]
    return 1 + smaller.index(max(smaller)) if max(smaller) >= _LEAST_STAGE_NODES else 0
