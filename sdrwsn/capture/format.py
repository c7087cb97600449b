"""The capture format: SigMF recordings that carry their flowgraph, run and expected results."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import msgspec
from msgspec import Meta

from sdrwsn._checks import check_count
from sdrwsn._digests import sha256_of
from sdrwsn._errors import InputError
from sdrwsn.capture.spending import SPENDING_KEY
from sdrwsn.config.flowgraph import Derived, Flowgraph
from sdrwsn.config.loading import build
from sdrwsn.config.storing import from_stored
from sdrwsn.iq.sigmf_fields import EXPECTED_KEY, RUN_KEY
from sdrwsn.nodes.energy import Spending
from sdrwsn.nodes.payload import DEFAULT_FRAMES, MAX_FRAMES, FilePayload, open_payloads

if TYPE_CHECKING:
    from sdrwsn.scoring.result import Result

CAPTURE_VERSION = 1
VERSION_KEY, NODE_KEY = "sdrwsn:capture_version", "sdrwsn:node"
INPUTS_KEY = "sdrwsn:input_sha256"
FLOWGRAPH_KEY, NAME_KEY = "sdrwsn:flowgraph", "sdrwsn:flowgraph_name"

TRACE_NAME = "trace.npy"
INPUT_COPY = re.compile(r"sent-source-\d+\.\w{1,10}|trace\.npy")
"""The names under which a run's input files are kept beside its recordings."""

Count = Annotated[int, Meta(ge=0)]


class SentMessages(msgspec.Struct):
    frames: Annotated[int, Meta(ge=0, le=MAX_FRAMES)]
    messages: Count


class RunFacts(msgspec.Struct, omit_defaults=True):
    """What scoring needs, besides the flowgraph."""

    emulated: bool
    seed: Count
    frames: Annotated[int, Meta(ge=1, le=MAX_FRAMES)]
    messages: dict[str, SentMessages] = {}
    """For each source of messages, once the run has finished."""


def run_facts(
    derived: Derived, seed: int, frames: int | None, default_frames: int = DEFAULT_FRAMES
) -> RunFacts:
    """Without `frames`, a run lasts as long as its longest file, or else `default_frames`.

    With messages it has no set length.
    """
    seed = check_count("seed", seed, 0, 2**63 - 1)
    if frames is None and derived.message_inputs:
        frames = MAX_FRAMES
    if frames is None:
        payloads = open_payloads(derived, seed, MAX_FRAMES)
        lengths = [payload.num_frames for payload in payloads if isinstance(payload, FilePayload)]
        frames = max(lengths, default=default_frames)
    emulated = all(spec.is_virtual or spec.needs_emulator for spec in derived.radios.values())
    return RunFacts(emulated, seed, check_count("frames", frames, 1, MAX_FRAMES))


class ExpectedSource(msgspec.Struct):
    frames_ok: Count
    bit_errors: Count | None
    payload_sha256: str


class Expected(msgspec.Struct):
    """What the receiver made of the samples when they were recorded."""

    frames_sent: Count
    frames_detected: Count
    frames_ok: Count
    bit_errors: Count | None
    """None with messages, whose bits only their source knows."""
    payload_sha256: str
    sources: list[ExpectedSource]

    @classmethod
    def of(cls, result: "Result") -> "Expected":
        return msgspec.convert(result.to_dict(), cls)


@dataclass(frozen=True)
class Capture:
    """What a recording says of itself. A file from elsewhere says nothing."""

    flowgraph: Flowgraph | None = None
    run: RunFacts | None = None
    expected: Expected | None = None
    damaged_inputs: tuple[str, ...] = ()
    spending: Spending | None = None


def read_capture(fields: dict[str, Any], folder: Path, label: str) -> Capture:
    """From SigMF's global `fields`. The files that its flowgraph names must lie in `folder`."""
    version = fields.get(VERSION_KEY)
    if version is None:
        return Capture()
    if version != CAPTURE_VERSION:
        raise InputError(
            f"{label}: its capture version is {version!r}, but this sdrwsn reads version "
            f"{CAPTURE_VERSION}; upgrade it"
        )

    def field(key: str, kind: Any) -> Any:
        try:
            return msgspec.convert(fields.get(key), kind)
        except msgspec.ValidationError as error:
            raise InputError(f"{label}: {key} is damaged: {error}") from None

    name = field(NAME_KEY, str)
    document = field(FLOWGRAPH_KEY, dict)
    if isinstance(receiver := document.get("receiver"), dict):
        # A capture from before this key has the expected results of one tap.
        document = document | {"receiver": {"taps": 1} | receiver}
    if isinstance(radio := document.get("radio"), dict):
        # And one from before these keys was made with presets that had no latency.
        document = document | {"radio": {"tx_latency_samples": 0, "rx_latency_samples": 0} | radio}
    stored = from_stored(document, name, f"{label}: {FLOWGRAPH_KEY}")
    paths = {
        "payload.files": [_inside(folder, file, label) for file in stored.payload.files],
        "channel.trace": _inside(folder, stored.channel.trace or "", label) or None,
    }
    return Capture(
        build(stored.to_dict(), paths, name, quiet=True),
        field(RUN_KEY, RunFacts | None),
        field(EXPECTED_KEY, Expected | None),
        tuple(
            name
            for name, digest in (field(INPUTS_KEY, dict[str, str] | None) or {}).items()
            if (path := Path(_inside(folder, name, label))).is_file() and sha256_of(path) != digest
        ),
        field(SPENDING_KEY, Spending | None),
    )


def _inside(folder: Path, name: str, label: str) -> str:
    if not name:
        return ""
    if not INPUT_COPY.fullmatch(name) or (folder / name).is_symlink():
        raise InputError(f"{label}: its flowgraph names {name!r}, which is not a file of a capture")
    return str(folder / name)
