"""The counts behind the figures of merit, kept apart for each stretch of a run.

An interval comes from the scatter between stretches, which allows for errors that come together.
"""

from collections import defaultdict
from collections.abc import Sequence
from functools import cache

import numpy as np

from sdrwsn._types import Array
from sdrwsn.blocks.records import Record
from sdrwsn.config.flowgraph import Derived
from sdrwsn.detection.spec import TruthSource
from sdrwsn.scoring.merit import LOST_FRAME_BER, Columns, coherence_frames
from sdrwsn.scoring.source_score import Scored
from sdrwsn.theory.operations import COUNTED_ESTIMATORS, operation_counts

# A run has from half this many stretches up to this many: enough to measure their scatter.
_MOST_STRETCHES = 40
# Clarke fading forgets slowly, so a stretch lasts at least this many coherence times.
_LEAST_COHERENCES = 4
# Working out the true channel can cost as much as receiving the frame, so the NMSE takes a sample.
# The first stride is odd, so as not to keep step with a short trace.
_FIRST_NMSE_STRIDE, _MOST_NMSE_FRAMES = 7, 96
# A smaller error is the rounding of the records' single precision.
_LEAST_NMSE = 1e-12
# These fit the training, as every estimator does, and then do nothing.
_FROZEN_ESTIMATORS = ("ls", "mmse")

_Sums = defaultdict[str, float]


class _Stretches:
    """Sums over stretches of frame numbers, which double in length so that memory is bounded."""

    def __init__(self, length: int) -> None:
        self.length = length
        self.sums: defaultdict[int, _Sums] = defaultdict(lambda: defaultdict(float))

    def at(self, frame: int) -> _Sums:
        if len(self.sums) > _MOST_STRETCHES:
            self.double()
        return self.sums[frame // self.length]

    def double(self) -> None:
        shorter = dict(self.sums)
        self.sums.clear()
        self.length *= 2
        for index, sums in shorter.items():
            for name, amount in sums.items():
                self.sums[index // 2][name] += amount

    def edges(self, frames: range) -> Array:
        """Of the stretches that hold `frames`."""
        while len(frames) > _MOST_STRETCHES * self.length:
            self.double()
        first, last = frames.start // self.length, (frames.stop - 1) // self.length
        return np.clip(np.arange(first, last + 2) * self.length, frames.start, frames.stop)

    def column(self, name: str, edges: Array) -> Array:
        """A frame that was placed outside the `edges` counts in the nearest stretch."""
        column, first = np.zeros(len(edges) - 1), int(edges[0]) // self.length
        for index, sums in self.sums.items():
            column[min(max(index - first, 0), len(column) - 1)] += sums[name]
        return column


class Tally:
    """`bits_known` says that each source's bits are scored, and so each damaged frame numbered."""

    def __init__(self, derived: Derived, truth: TruthSource | None, *, bits_known: bool) -> None:
        flowgraph, estimator = derived.flowgraph, derived.parts.estimator
        self._layout, self._truth, self._bits_known = flowgraph.layout, truth, bits_known
        self._first_time = self._layout.burst_start(derived.first_cycle, 0)
        self._least_sinr_db = flowgraph.receiver.outage_sinr_db
        self._passes = flowgraph.receiver.passes
        self._estimator = estimator.given if estimator.is_builtin else None
        coherence = coherence_frames(flowgraph)
        length = 1 if coherence == 1 else int(min(_LEAST_COHERENCES * coherence, 2**40))
        self._packets, self._detections = _Stretches(length), _Stretches(length)
        self._num_detections, self._stride = 0, _FIRST_NMSE_STRIDE
        self._sampled: list[tuple[float, float]] = []
        self._last_of_few: list[Record] = []

    def frame_at(self, time: float) -> int:
        return round((time - self._first_time) / self._layout.cycle_samples)

    def add_detections(self, detections: Array) -> None:
        updates = detections["updated"].sum(axis=1).tolist()
        for index, operations in enumerate(self._operations(detections, updates)):
            sums = self._detections.at(self._num_detections)
            sums["symbols_offered"] += self._layout.data_symbols
            sums["updates"] += updates[index]
            sums["operations"] += operations
            self._num_detections += 1
            if self._truth:
                self._sample(detections[index])

    def add_packet(self, packet: Record, scored: Scored | None, delivered: bool) -> None:
        if not (scored or delivered):
            return
        if self._bits_known:
            sums = self._packets.at(scored.frame if scored else int(packet["sequence"]))
        else:
            sums = self._packets.at(self.frame_at(float(packet["time"])))
        if scored:
            sums["frames_detected"] += 1
            sums["frames_clear"] += scored.sinr_db >= self._least_sinr_db
            sums["bit_errors"] += scored.bit_errors
        if delivered:
            sums["frames_ok"] += 1
            sums["bits_delivered"] += 8 * int(packet["length"])

    def columns(self, frames: range, sent: Sequence[range] | None) -> Columns:
        """For a run of so many `frames`, of which each source `sent` those given, if known."""
        if not frames:
            return {"frames": np.zeros(0)}
        edges = self._packets.edges(frames)

        def column(name: str) -> Array:
            return self._packets.column(name, edges)

        columns = {"frames": np.diff(edges), "bits_delivered": column("bits_delivered")}
        if sent is not None:
            num_sent = np.sum([np.diff(np.clip(edges, own.start, own.stop)) for own in sent], 0)
            columns["frames_sent"], columns["frames_ok"] = num_sent, column("frames_ok")
            columns["outages"] = num_sent - column("frames_clear")
        if sent is not None and self._bits_known:
            missed_bits = (num_sent - column("frames_detected")) * self._layout.field_bits
            columns["bits"] = num_sent * self._layout.field_bits
            columns["bit_errors"] = column("bit_errors") + LOST_FRAME_BER * missed_bits
        return columns | self._estimator_columns()

    def _estimator_columns(self) -> dict[str, Array]:
        edges = self._detections.edges(range(max(self._num_detections, 1)))
        names = ["symbols_offered", "updates"]
        if self._estimator in (*COUNTED_ESTIMATORS, *_FROZEN_ESTIMATORS):
            names.append("operations")
        columns = {name: self._detections.column(name, edges) for name in names}
        if self._truth:
            errors, energies = np.zeros((2, len(edges) - 1))
            sampled = self._sampled or map(self._error_and_energy, self._last_of_few)
            for index, (error, energy) in enumerate(sampled):
                frame = min((index + 1) * self._stride, edges[-1]) - 1
                stretch = frame // self._detections.length
                errors[stretch] += error if error > _LEAST_NMSE * energy else 0
                energies[stretch] += energy
            columns |= {"error_energy": errors, "channel_energy": energies}
        return columns

    def _sample(self, detection: Record) -> None:
        """The last of each stride, since a run's first frame has no earlier carriers to go by."""
        if self._num_detections < self._stride:
            self._last_of_few = [detection.copy()]  # For a run too short for a stride.
        elif self._num_detections % self._stride == 0:
            self._sampled.append(self._error_and_energy(detection))
        if len(self._sampled) > _MOST_NMSE_FRAMES:
            self._sampled, self._stride = self._sampled[1::2], 2 * self._stride

    def _error_and_energy(self, detection: Record) -> tuple[float, float]:
        assert self._truth
        heard = detection["heard"]
        true = self._truth.final_taps(float(detection["time"]), detection["timing"])[..., heard]
        error = detection["taps"][..., heard] - true
        return np.vdot(error, error).real, np.vdot(true, true).real

    def _operations(self, detections: Array, updates: list[int]) -> list[float]:
        if self._estimator not in COUNTED_ESTIMATORS:
            return [0.0] * len(updates)
        layout, totals = self._layout, []
        for shape, count in zip(_estimators_shapes(detections), updates, strict=True):
            each, per_update = _cost(self._estimator, *shape)
            totals.append(self._passes * (each * layout.data_symbols + per_update * count))
        return totals


def _estimators_shapes(detections: Array) -> list[tuple[int, int]]:
    """The outputs and inputs of each frame's estimator: its branches, and its sources' taps."""
    channel, taps = detections["channel"], detections["taps"]
    if np.count_nonzero(channel) == np.count_nonzero(taps) == channel.size:  # As is usual.
        return [channel.shape[1:]] * len(detections)
    branches, lags = (np.sum(np.any(taps, axis=(axis, 3)), 1) for axis in (1, 2))
    # With several taps, the filter that whitens the noise adds one more.
    inputs = detections["heard"].sum(axis=1) * np.where(lags > 1, lags + 1, 1)
    return list(zip(np.maximum(branches, 1).tolist(), inputs.tolist(), strict=True))


@cache
def _cost(estimator: str, num_outputs: int, num_inputs: int) -> tuple[float, float]:
    """The operations that every symbol takes, and those that an update adds."""
    idle, busy = (sum(operation_counts(estimator, num_outputs, num_inputs, p)) for p in (0, 1))
    return idle, busy - idle
