"""Giving the emulator and its guests a process, so that the receiver has a core to itself.

This module is quick to load, so that the command can start that process before its own imports.
"""

import sys
from collections.abc import Iterator
from contextlib import closing, contextmanager

from sdrwsn._cores import usable_cores
from sdrwsn._processes import Child
from sdrwsn.config.flowgraph import Derived
from sdrwsn.radio.profiles import EMULATOR

# A process takes about as long to start as the receiver takes over so many of its samples.
_START_SAMPLES = 15e6
# Even with a head start, it is not worth the memory below so many samples at all radios together.
_LEAST_SAMPLES = 15e6
_MODULES = ("sdrwsn.network.processes", "sdrwsn.emulator.server")


@contextmanager
def emulator_process(
    derived: Derived, num_frames: int, *, has_head_start: bool = False
) -> Iterator[Child | None]:
    """A process that is getting ready, if one would shorten the run."""
    num_samples = derived.duration_samples(num_frames)
    if has_head_start:
        is_long = num_samples * len(derived.radios) > _LEAST_SAMPLES
    else:
        is_long = num_samples * len(derived.topology.antennas) > _START_SAMPLES
    if is_long and _can_move(derived) and usable_cores() > 1 and sys.executable:
        with closing(Child(EMULATOR, _MODULES)) as child:
            yield child
    else:
        yield None


def _can_move(derived: Derived) -> bool:
    """Users' classes stay where their owners can see them, and messages set their own pace."""
    on_emulator = all(spec.device == EMULATOR for spec in derived.radios.values())
    return on_emulator and not derived.parts.own and not derived.message_inputs
