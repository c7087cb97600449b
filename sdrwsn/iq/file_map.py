"""Where a recording's samples lie and what is known about them, whatever the file format."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from sdrwsn._errors import InputError
from sdrwsn._types import Array
from sdrwsn.iq.datatypes import Datatype, from_iiqq, swapped
from sdrwsn.iq.storage import StoredFile, warn

MAX_CHANNELS = 256
MAX_HZ = 1e12  # SigMF's bound on rates and frequencies.


class Segment(NamedTuple):
    """Samples recorded without a break or a retune.

    `file_start` counts samples in the file and `stream_start` in the original stream, where lost
    samples count too. `gap` says that samples were lost just before; if `stream_start` does not
    jump, their number is unknown.
    """

    file_start: int
    count: int  # type: ignore[assignment]  # Hides tuple.count, which is of no use here.
    stream_start: int
    frequency: float | None
    gap: bool


@dataclass(frozen=True)
class Overrides:
    """What the user says about a file. It wins over what the file says."""

    datatype: Datatype | None = None
    sample_rate: float | None = None
    frequency: float | None = None
    channels: int | None = None


@dataclass(frozen=True)
class Dataset:
    """One file of interleaved channels. Sample `run_starts[i]` begins at byte `run_bytes[i]`."""

    file: StoredFile
    datatype: Datatype
    channels: int
    run_starts: Sequence[int]
    run_bytes: Sequence[int]
    swap_iq: bool = False
    iiqq: bool = False  # Whether each step holds every channel's I, and then every Q.

    @property
    def step_bytes(self) -> int:
        return self.datatype.sample_bytes * self.channels

    def decode(self, stored: bytes) -> Array:
        """Whole steps, as complex64 of shape (samples, channels)."""
        samples = self.datatype.decode(stored, self.channels)
        if self.iiqq:
            samples = from_iiqq(samples)
        return swapped(samples) if self.swap_iq else samples


@dataclass(frozen=True)
class FileMap:
    """A recording. The channels of its datasets stand side by side; metadata alone has none."""

    label: str
    container: str
    datatype: Datatype
    channels: int
    sample_rate: float | None
    frequency: float | None
    datasets: tuple[Dataset, ...]
    segments: tuple[Segment, ...]
    metadata: dict[str, Any] = field(default_factory=dict)
    metadata_files: tuple[StoredFile, ...] = ()
    checksums: tuple[tuple[StoredFile, str], ...] = ()
    inferred_from_name: tuple[str, ...] = ()
    index_offset: int = 0  # What SigMF's indices exceed file positions by.
    channel_order: str = "interleaved"

    @property
    def samples(self) -> int:
        return self.segments[-1].file_start + self.segments[-1].count if self.segments else 0

    @property
    def files(self) -> tuple[StoredFile, ...]:
        return (*self.metadata_files, *(dataset.file for dataset in self.datasets))


def whole_samples(label: str, size_bytes: int, step_bytes: int) -> int:
    """The samples per channel in `size_bytes`, with a warning if the last one is incomplete."""
    samples, spare_bytes = divmod(max(size_bytes, 0), step_bytes)
    if spare_bytes and samples:
        warn(
            f"{label}: is cut off in mid-sample, or has another datatype; "
            f"its last {spare_bytes} bytes are left out"
        )
    return samples


def chosen_datatype(label: str, container: str, stated: Datatype, overrides: Overrides) -> Datatype:
    """The user's if there is one, with a warning where the header gives another kind of number."""
    asked = overrides.datatype or stated
    if (asked.kind, asked.bits) != (stated.kind, stated.bits):
        warn(
            f"{label}: its {container} header gives {stated.name}, but it is read as {asked.name}; "
            "leave out --format unless the header is wrong"
        )
    return asked


def valid_hertz(value: object) -> float | None:
    """A rate or frequency from a header, where 0 and nonsense stand for unknown."""
    return float(value) if isinstance(value, int | float) and 0 < value <= MAX_HZ else None


def empty_file_error(label: str) -> InputError:
    return InputError(f"{label}: is empty; pass a recording that holds at least one whole sample")


def check_channels(label: str, channels: int) -> int:
    if not 1 <= channels <= MAX_CHANNELS:
        raise InputError(f"{label}: has {channels} channels; 1 to {MAX_CHANNELS} can be read")
    return channels


def clip_segments(segments: Sequence[Segment], start: int, end: int) -> tuple[Segment, ...]:
    """The parts of `segments` from file position `start` up to `end`."""
    parts = []
    for segment in segments:
        first = max(segment.file_start, start)
        count = min(segment.file_start + segment.count, end) - first
        skipped = first - segment.file_start
        if count > 0:
            gap = segment.gap and not skipped
            parts.append(
                Segment(first, count, segment.stream_start + skipped, segment.frequency, gap)
            )
    return tuple(parts)
