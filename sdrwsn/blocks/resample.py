"""Changing the sample rate of a stream."""

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sdrwsn._checks import check_count, check_number
from sdrwsn._errors import InputError
from sdrwsn._types import Array
from sdrwsn.stream.block import Block
from sdrwsn.stream.chunk import Chunk, Port

MAX_RATIO = 4096

# A Kaiser-windowed sinc that falls from 0.4 to 0.5 cycles per sample of the lower rate.
_CUTOFF, _REACH, _KAISER_BETA = 0.45, 28, 8.4
_INTERPOLATED_PHASES = 512
_BATCH_VALUES = 1 << 17


class Resampler(Block):
    """Resamples IQ by any ratio from 1/4096 to 4096, with no delay.

    The output sample at time k is the input's value at time k * input_rate_hz / output_rate_hz.
    The error is below -75 dB within 0.8 of the lower rate's Nyquist band, and what lies outside
    that rate's band is suppressed by as much. The stretches between gaps or jumps in time are
    resampled separately, as if zeros surrounded each. Equal rates pass samples unchanged.

    >>> Resampler(48e3, 32e3)(np.ones((300, 1), np.complex64))[100].real.round(3)
    array([1.], dtype=float32)
    """

    def __init__(self, input_rate_hz: float, output_rate_hz: float, channels: int = 1) -> None:
        input_rate_hz = check_number("input_rate_hz", input_rate_hz, 0, above=True)
        output_rate_hz = check_number("output_rate_hz", output_rate_hz, 0, above=True)
        if not 1 / MAX_RATIO <= input_rate_hz / output_rate_hz <= MAX_RATIO:
            raise InputError(
                f"cannot resample from {input_rate_hz:g} Hz to {output_rate_hz:g} Hz: the rates "
                f"differ by more than {MAX_RATIO} times; check them, or resample in two steps"
            )
        self._channels = check_count("channels", channels, 1, 1 << 16)
        self.input = self.output = Port.iq(channels)
        # Positions are exact fractions, so they neither drift nor depend on the chunks.
        self._step = (Fraction(input_rate_hz) / Fraction(output_rate_hz)).limit_denominator(1 << 36)
        stretch = max(1.0, float(self._step))
        self._reach = math.ceil(_REACH * stretch)
        exact = self._step.denominator * self._reach <= 1 << 17
        self._phases = (
            self._step.denominator if exact else math.ceil(_INTERPOLATED_PHASES / stretch)
        )
        self._taps = _filter_table(self._phases, self._reach, stretch)
        self._slopes = None if exact else np.diff(self._taps, axis=0)
        self._batch = max(1, _BATCH_VALUES // (2 * self._reach * channels))
        self.reset()

    def reset(self) -> None:
        self._gap = False
        self._output_time = 0
        self._input_end: int | None = None
        self._held = np.zeros((2 * self._channels, 0), np.float32)  # A row for each I and Q.

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        if self._step == 1:
            yield chunk
            return
        if chunk.gap or chunk.time != self._input_end:
            jumped = self._input_end not in (None, chunk.time)
            yield from self.flush()
            output_time = math.ceil(chunk.time / self._step)
            # A jump of less than one output sample would otherwise leave no trace.
            self._gap |= chunk.gap or (jumped and output_time == self._output_time)
            self._output_time = output_time
            self._held = self._silence()
        self._input_end = chunk.end
        parts = np.ascontiguousarray(chunk.data).view(np.float32).T
        yield from self._feed(parts, chunk.end)

    def flush(self) -> Iterator[Chunk]:
        if self._input_end is not None:
            end, self._input_end = self._input_end, None
            yield from self._feed(self._silence(), end + self._reach)

    def _silence(self) -> Array:
        return np.zeros((2 * self._channels, self._reach), np.float32)

    def _feed(self, parts: Array, end: int) -> Iterator[Chunk]:
        """Take the samples up to time `end`, and give every output whose inputs are all there."""
        held = np.empty((len(parts), self._held.shape[1] + parts.shape[1]), np.float32)
        np.concatenate([self._held, parts], axis=1, out=held)
        self._held = held[:, -2 * self._reach :].copy()
        output_end = math.ceil((end - self._reach) / self._step)
        while self._output_time < output_end:
            time, gap = self._output_time, self._gap
            count = min(output_end - time, self._batch)
            self._output_time, self._gap = time + count, False
            yield Chunk(self._filter(held, end - held.shape[1], time, count), time, gap)

    def _filter(self, held: Array, held_time: int, output_time: int, count: int) -> Array:
        numerator, denominator = self._step.as_integer_ratio()
        whole, remainder = divmod(output_time * numerator, denominator)
        offsets, phases = np.divmod(remainder + np.arange(count) * numerator, denominator)
        if self._slopes is None:
            taps = self._taps[phases]
        else:
            phases, between = np.divmod(phases * self._phases, denominator)
            taps = self._slopes[phases] * (between / denominator).astype(np.float32)[:, None]
            taps += self._taps[phases]
        first = whole - self._reach + 1 - held_time
        windows = sliding_window_view(held, 2 * self._reach, axis=1)[:, first + offsets]
        # Not a matrix product, whose rounding may change with the number of rows.
        with np.errstate(over="ignore", invalid="ignore"):
            windows *= taps
            return np.ascontiguousarray(windows.sum(axis=2).T).view(np.complex64)


def _filter_table(phases: int, reach: int, stretch: float) -> Array:
    """Row p weighs the 2 * `reach` inputs around a position p / `phases` past an input sample."""
    offsets = (np.arange(1 - reach, reach + 1) - np.arange(phases + 1)[:, None] / phases) / stretch
    taper = np.i0(_KAISER_BETA * np.sqrt(np.maximum(0, 1 - (offsets / _REACH) ** 2)))
    taps = np.sinc(2 * _CUTOFF * offsets) * taper
    return (taps / taps.sum(axis=1, keepdims=True)).astype(np.float32)
