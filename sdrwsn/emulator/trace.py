"""Loading measured channel matrices for `fading = "trace"`."""

import numpy as np

from sdrwsn._errors import InputError
from sdrwsn._types import Array
from sdrwsn.config.flowgraph import Derived

# A trace is held in memory, and this many entries take 256 MiB.
_MAX_ENTRIES = 2**24


def load_trace(derived: Derived) -> Array | None:
    """The flowgraph's trace, of shape (time, listeners, transmitters), if it uses one."""
    channel = derived.flowgraph.channel
    if channel.fading != "trace" or not channel.trace:
        return None
    where = f"channel.trace: {channel.trace}"
    try:
        # Mapped, so that the size is known before anything is read.
        trace = np.lib.format.open_memmap(channel.trace, mode="r")
    except OSError as error:
        raise InputError(f"{where}: {error.strerror}") from None
    except (ValueError, EOFError) as error:
        raise InputError(f"{where} is not a whole .npy array of numbers ({error})") from None
    groups = derived.topology.groups
    needed = (len(groups[channel.trace_to]), len(groups[channel.trace_from]))
    if trace.size > _MAX_ENTRIES:
        raise InputError(f"{where} has {trace.size} entries; the limit is {_MAX_ENTRIES}")
    fits = trace.ndim == 3 and len(trace) > 0 and all(np.greater_equal(trace.shape[1:], needed))
    if not fits or trace.dtype.kind not in "iufc":
        raise InputError(
            f"{where} must hold numbers of shape (time, receivers, transmitters), with at least "
            f"{needed[0]} receiver(s) and {needed[1]} transmitter(s); it is {trace.dtype} of "
            f"shape {trace.shape}"
        )
    rows = np.array(trace[:, : needed[0], : needed[1]], complex)
    usable = (np.abs(rows) < 1e6).all(axis=(1, 2))
    if not usable.all():
        raise InputError(f"{where} holds NaN or a gain over 1e6 in row {int(usable.argmin())}")
    power = np.mean(np.abs(rows) ** 2)
    return rows / np.sqrt(power) if channel.normalise_trace and power else rows
