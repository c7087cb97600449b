"""Moving samples in frequency."""

import numpy as np

from sdrwsn._types import Array


def shifted(samples: Array, cycles_per_sample: float, time: int = 0) -> Array:
    """x[n] exp(2 pi j n `cycles_per_sample`), for (samples, channels) whose first n is `time`."""
    turns = np.arange(time, time + len(samples)) * cycles_per_sample % 1
    return (samples * np.exp(2j * np.pi * turns)[:, None]).astype(np.complex64)
