"""What a run or a replay reports. The fields are described in docs/running.md."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import msgspec

from sdrwsn._errors import RunError
from sdrwsn._json import encode_json
from sdrwsn._types import Array
from sdrwsn.nodes.base import NodeResult
from sdrwsn.scoring.merit import Merit, field_names

if TYPE_CHECKING:
    from sdrwsn.scoring.history import History

RESULT_VERSION = 1


@dataclass
class FileResult:
    """The verdict on a file. One that is not `coded`, with repair, is judged by its frames."""

    whole: bool
    coded: bool
    length_bytes: int | None = None
    sha256: str | None = None
    frames_repaired: int = 0
    problem: str | None = None
    suggested_repair: float | None = None


@dataclass
class MessageResult:
    """One source's messages. At the end of a run, `delivered` and `lost` add up to `sent`."""

    sent: int
    delivered: int
    lost: int
    dropped: int
    """Those of the lost that were too long, or met a full queue or an output that failed."""
    restarts: int
    latency_mean_s: float | None
    latency_max_s: float | None
    missing: list[tuple[int, int]]
    """The first and last number of each of the latest runs of lost messages."""


@dataclass
class SourceResult:
    name: str
    frames_sent: int | None
    frames_detected: int
    frames_ok: int
    bits: int | None
    bit_errors: int | None
    ber: float | None
    sinr_db: float | None
    cfo_hz: float | None
    payload_sha256: str
    missing_frames: list[tuple[int, int | None]] | None = None
    """With a file written out: the first and last sequence number of each run of missing frames."""
    output: str | None = None
    file: FileResult | None = None
    messages: MessageResult | None = None


@dataclass
class LinkResult:
    """One entry of the paper's H_d. Both figures are None for a link that cannot be heard."""

    sender: str
    listener: str
    gain_db: float | None
    snr_db: float | None


@dataclass
class ToneResult:
    """A steady tone that the receiver removed from one radio's samples."""

    listener: str
    offset_hz: float
    level_dbfs: float
    relative_db: float
    """Against the signal and noise that were left."""
    seconds: float


@dataclass
class Diagnosis:
    """Why few frames arrived, or none. docs/nothing-decodes.md lists the causes."""

    cause: str
    message: str
    figures: dict[str, float]
    options: list[str]
    """The remedy, as words to add to the command."""
    remedy: dict[str, Any]
    """The same, as arguments of `open_iq` and `replay`. `overrides` has the flowgraph's keys."""
    verified: bool
    """Whether the remedy was tried on an excerpt, and delivered frames."""


@dataclass
class Result(Merit):
    """The outcome of `run` or `replay`. A figure that cannot be known is None."""

    flowgraph: str
    seed: int | None
    frames_sent: int | None
    frames_detected: int
    frames_ok: int
    bits: int | None
    bit_errors: int | None
    ber: float | None
    update_rate: float | None
    payload_sha256: str
    air_seconds: float
    wall_seconds: float
    gaps: int
    lost_samples: int
    sources: list[SourceResult]
    links: list[LinkResult]
    nodes: list[NodeResult] = field(default_factory=list)
    radio_faults: dict[str, int] = field(default_factory=dict)
    check_failures: list[str] | None = None
    """For a replay that was checked: what is wrong, if anything."""
    tones: list[ToneResult] = field(default_factory=list)
    resolved: dict[str, float] = field(default_factory=dict)
    """What nodes were given for keys that follow from the emulator's, to carry over to radios."""
    write_failures: list[str] = field(default_factory=list)
    """What each output lacks because it could not be written."""
    _history: "History | None" = field(default=None, repr=False, compare=False)
    per_frame: Array | None = field(default=None, repr=False, compare=False)
    """If it was asked for: a record for each frame, mapped from disk."""
    lost_in_transit: dict[str, int] = field(default_factory=dict)
    """By antenna: messages that it sent over the network, and that never came."""
    messages_sent: int | None = None
    messages_delivered: int | None = None
    messages_lost: int | None = None
    tx_power_db: dict[str, float] = field(default_factory=dict)
    """By transmitter, if the flowgraph sets any power."""
    frames_heard_from: dict[str, int] = field(default_factory=dict)
    """By decoding relay: the frames in which the destination's IQ shows that it sent."""
    total_power_db: float | None = None
    positions_m: dict[str, tuple[float, ...]] = field(default_factory=dict)
    ber_low: float | None = None
    ber_high: float | None = None
    fer: float | None = None
    fer_low: float | None = None
    fer_high: float | None = None
    update_rate_low: float | None = None
    update_rate_high: float | None = None
    diagnosis: Diagnosis | None = None
    _totals: dict[str, float] = field(default_factory=dict, repr=False, compare=False)
    """The counts behind the figures of merit, for a sweep."""

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        names = [name for name in field_names(self) if name[0] != "_" and name != "per_frame"]
        values = {"version": RESULT_VERSION} | {name: getattr(self, name) for name in names}
        return msgspec.json.decode(encode_json(values))


class OutputLost(RunError):
    """The run came to its end, and has a `result`, but not all of it could be written."""

    def __init__(self, result: Result) -> None:
        super().__init__("; ".join(result.write_failures))
        self.result = result

    def __reduce__(self) -> tuple[Any, ...]:
        return RunError, self.args


def unless_output_was_lost(result: Result) -> Result:
    if result.write_failures:
        raise OutputLost(result)
    return result


class Interrupted(KeyboardInterrupt):
    def __init__(self, result: Result) -> None:
        super().__init__()
        self.result = result
