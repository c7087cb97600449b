"""From a slot's bursts to what a group's antennas hear of them, and its sum at one antenna."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdrwsn._types import Array
from sdrwsn.channel.kernels import add_convolved, superpose
from sdrwsn.emulator.fan import Fan
from sdrwsn.stream.chunk import Chunk


class Sent(NamedTuple):
    burst: Chunk
    """Of shape (n,), in true time."""
    fan: Fan


class Medium:
    """The signals that reach one antenna, in true time. Silence takes no memory."""

    def __init__(self) -> None:
        self._signals: list[tuple[Array, int, int]] = []

    def add(self, samples: Array, time: int) -> None:
        self._signals.append((samples, time, time + len(samples)))

    def read(self, start: int, count: int) -> Array:
        total = np.zeros(count, np.complex64)
        for samples, time, end in self._signals:
            if (low := max(start, time)) < (high := min(start + count, end)):
                total[low - start : high - start] += samples[low - time : high - time]
        return total

    def release(self, before: int) -> None:
        self._signals = [signal for signal in self._signals if signal[2] > before]


def propagate(sent: Sequence[Sent], cycle: int) -> tuple[Array, int]:
    """What the fans' common listeners hear, of shape (listeners, n), and when that starts."""
    start = min(burst.time + min(fan.extent[0], 0) for burst, fan in sent)
    end = max(burst.end + max(fan.extent[1], 0) for burst, fan in sent)
    if all(fan.is_flat and fan.knot_samples == math.inf for _, fan in sent):
        return _mix(sent, cycle, start, end), start
    heard = np.zeros((sent[0].fan.num_listeners, end - start), np.complex64)
    for burst, fan in sent:
        add = _add_flat if fan.is_flat else _add_dispersive
        add(heard, burst.time - start, burst, fan, cycle)
    return heard, start


def _mix(sent: Sequence[Sent], cycle: int, start: int, end: int) -> Array:
    """y = H x, where no link moves or has an echo. x has a row for each sender."""
    rows = {fan: row for row, fan in enumerate(dict.fromkeys(fan for _, fan in sent))}
    signals = np.zeros((len(rows), end - start), np.complex64)
    for burst, fan in sent:
        signals[rows[fan], burst.time - start : burst.end - start] += burst.data
    return np.array([fan.still_gains(cycle) for fan in rows]).T @ signals


def _add_flat(heard: Array, first: int, burst: Chunk, fan: Fan, cycle: int) -> None:
    """Kernels are given a copy, as they would be compiled anew for a burst that is read-only."""
    num_pieces = max(1, math.ceil(len(burst) / fan.knot_samples))
    gains = fan.gains(burst.time + len(burst) / num_pieces * np.arange(num_pieces + 1), cycle)
    superpose(heard, first, burst.data.copy(), gains.astype(np.complex64))


def _add_dispersive(heard: Array, first: int, burst: Chunk, fan: Fan, cycle: int) -> None:
    """A burst that is only just on time loses the part of its precursor that is already past."""
    start, end = fan.extent[0], len(burst) + fan.extent[1]
    num_pieces = max(1, math.ceil((end - start) / fan.knot_samples))
    knots = np.linspace(start, end, num_pieces + 1)
    responses = np.ascontiguousarray(fan.impulse_responses(burst.time + knots, cycle), np.complex64)
    first_lag = int(fan.lags[0])
    add_convolved(heard, first + first_lag, burst.data.copy(), responses, knots - first_lag)
