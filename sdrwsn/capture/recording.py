"""Writing a capture while a network runs."""

import errno
import math
import os
import re
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from sdrwsn._digests import sha256_of
from sdrwsn._disk import Outages, is_disk_full
from sdrwsn._errors import InputError, RunError
from sdrwsn._text import suggestion
from sdrwsn.blocks.recorder import Recorder
from sdrwsn.capture.format import (
    CAPTURE_VERSION,
    FLOWGRAPH_KEY,
    INPUT_COPY,
    INPUTS_KEY,
    NAME_KEY,
    NODE_KEY,
    TRACE_NAME,
    VERSION_KEY,
    RunFacts,
)
from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.storing import to_stored
from sdrwsn.config.topology import DESTINATION, selects
from sdrwsn.emulator.trace import load_trace
from sdrwsn.iq.datatypes import parse_datatype
from sdrwsn.iq.sigmf_fields import DATA_SUFFIX, RUN_KEY
from sdrwsn.iq.sigmf_writer import SigmfWriter
from sdrwsn.phy.layout import Layout
from sdrwsn.stream.chunk import Chunk

_RECORDING_FILE = re.compile(r"(destination|source-\d+|relay-\d+-\d+)\.sigmf-(meta|data)")


class RecordingPlan(msgspec.Struct, frozen=True):
    folder: str
    nodes: list[str]
    datatype: str
    seconds: float | None = None
    alone: bool = False
    """Other programs may be recording other nodes into the folder."""


def plan_recording(
    derived: Derived,
    folder: Path,
    selectors: Sequence[str],
    datatype: str,
    overwrite: bool,
    *,
    alone: bool = False,
) -> RecordingPlan:
    """Check a request to record, touching nothing."""
    topology = derived.topology
    stored_as = parse_datatype(datatype)
    if not stored_as.is_complex:
        raise InputError(f"--record-format {datatype} is real, and would lose Q; use cf32 or cs16")
    listeners = [name for name in topology.node_names if topology.num_channels(name)]
    nodes = set() if alone else {DESTINATION}
    for selector in selectors:
        chosen = {name for name in listeners if selector == "all" or selects(selector, name)}
        if not chosen:
            raise InputError(
                f"--record-node: no node {selector!r} receives anything; "
                f"{suggestion(selector, ['all', *listeners])}"
            )
        nodes |= chosen
    if folder.exists() and not folder.is_dir():
        raise InputError(f"--record: {folder} is a file; name a folder")
    plan = RecordingPlan(str(folder), sorted(nodes), stored_as.name, alone=alone)
    if (old := _old_files(derived, plan)) and not overwrite:
        raise InputError(
            f"{old[0]} exists; record into another folder, or pass --force to replace "
            f"{', '.join(path.name for path in old)}"
        )
    return plan


def prepare_folder(derived: Derived, plan: RecordingPlan) -> None:
    """Clear out an earlier capture, and copy in the files that a replay will need."""
    folder = Path(plan.folder)
    try:
        for path in _old_files(derived, plan):
            path.unlink()
        _copy_inputs(derived, plan)
    except OSError as error:
        if is_disk_full(error):  # The recorder keeps trying.
            return
        if not folder.is_dir():
            raise InputError(f"--record: cannot make {folder}: {error.strerror}") from None
        raise RunError(f"cannot write into {folder}: {error.strerror or error}") from None


@contextmanager
def open_recording(
    derived: Derived, plan: RecordingPlan | None, node: str, run: RunFacts, outages: Outages
) -> Iterator[Recorder | None]:
    """The recorder for what `node` receives, if that is to be recorded."""
    if plan is None or node not in plan.nodes:
        yield None
        return
    recorder = Recorder(
        Path(plan.folder, node + DATA_SUFFIX),
        partial(open_writer, derived, plan, node, run),
        outages,
        (plan.seconds or math.inf) * derived.flowgraph.radio.sample_rate_hz,
    )
    try:
        yield recorder
    finally:
        recorder.finish()


def _copy_inputs(derived: Derived, plan: RecordingPlan) -> None:
    """Make the folder, with the files that a replay will need. None is left half copied."""
    folder = Path(plan.folder)
    folder.mkdir(parents=True, exist_ok=True)
    if DESTINATION not in plan.nodes:
        return
    draft = folder / ".input.npy"
    try:
        for original, name in zip(
            derived.flowgraph.payload.files, _sent_names(derived), strict=True
        ):
            if name and not (folder / name).exists():
                # Found out by trying, this would hold up the receiver at every attempt.
                if Path(original).stat().st_size > shutil.disk_usage(folder).free:
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
                Path(shutil.copyfile(original, draft)).replace(folder / name)
        if not (folder / TRACE_NAME).exists() and (trace := load_trace(derived)) is not None:
            np.save(draft, trace)
            draft.replace(folder / TRACE_NAME)
    finally:
        draft.unlink(missing_ok=True)


def open_writer(derived: Derived, plan: RecordingPlan, node: str, run: RunFacts) -> SigmfWriter:
    if node == DESTINATION:
        _copy_inputs(derived, plan)
    flowgraph = derived.flowgraph
    document = to_stored(flowgraph)
    document["payload"]["files"] = _sent_names(derived)
    document["channel"]["trace"] = TRACE_NAME if flowgraph.channel.fading == "trace" else None
    # What "auto" came to, so that a change in a preset cannot move the frames of an old capture.
    document["frame"] |= {"guard": flowgraph.layout.guard, "pilots": flowgraph.layout.pilots}
    origin = "Emulated" if run.emulated else "Off the air"
    fields = {
        "core:description": f"{origin}: what {node} received in the network {flowgraph.name}",
        "core:hw": "sdrwsn channel emulator" if run.emulated else derived.radio_of(node).device,
        VERSION_KEY: CAPTURE_VERSION,
        NODE_KEY: node,
        NAME_KEY: flowgraph.name,
        FLOWGRAPH_KEY: document,
    }
    if node == DESTINATION:
        fields[RUN_KEY] = msgspec.to_builtins(run)
        copies = filter(None, [*document["payload"]["files"], document["channel"]["trace"]])
        fields[INPUTS_KEY] = {name: sha256_of(Path(plan.folder, name)) for name in copies}
    return SigmfWriter(
        Path(plan.folder) / node,
        sample_rate=flowgraph.radio.sample_rate_hz,
        frequency=derived.frequency_hz,
        channels=derived.topology.num_channels(node),
        datatype=plan.datatype,
        global_fields=fields,
    )


def annotate_packets(recorder: Recorder, layout: Layout, packets: Chunk) -> None:
    for note in () if recorder.is_full else packet_notes(layout, packets):
        recorder.annotate(*note)


def packet_notes(layout: Layout, packets: Chunk) -> Iterator[tuple[int, int, dict[str, Any]]]:
    """An annotation for each packet's burst in the sources' slot."""
    for packet in packets.data:
        number = int(packet["source"]) + 1
        fields = {"core:label": f"source-{number} damaged", "sdrwsn:source": number}
        if packet["intact"]:
            fields["sdrwsn:sequence"] = int(packet["sequence"])
            fields["core:label"] = f"source-{number} #{packet['sequence']}"
        yield round(packet["time"]), layout.burst_samples, fields


def _sent_names(derived: Derived) -> list[str]:
    names = []
    for number, file in enumerate(derived.flowgraph.payload.files, start=1):
        name = f"sent-source-{number}{Path(file).suffix}"
        names.append(file and (name if INPUT_COPY.fullmatch(name) else f"sent-source-{number}.bin"))
    return names


def _old_files(derived: Derived, plan: RecordingPlan) -> list[Path]:
    """What the capture would replace, less any file that this run reads under the same name."""
    flowgraph = derived.flowgraph
    inputs = dict(zip(flowgraph.payload.files, _sent_names(derived), strict=True))
    if flowgraph.channel.fading == "trace":
        inputs[flowgraph.channel.trace or ""] = TRACE_NAME
    names = {Path(path).resolve(): name for path, name in inputs.items() if path}
    old = []
    for path in sorted(Path(plan.folder).glob("*")):
        if _is_replaced(derived, plan, path) and names.get(path.resolve()) != path.name:
            if path.resolve() in names:
                raise InputError(f"{path} is an input of this run; record into another folder")
            old.append(path)
    return old


def _is_replaced(derived: Derived, plan: RecordingPlan, path: Path) -> bool:
    if _RECORDING_FILE.fullmatch(path.name):
        return path.stem in plan.nodes or (not plan.alone and _is_ours(path))
    # An earlier run's trace may be the user's only copy, so it goes only if its name is needed.
    if path.name == TRACE_NAME and derived.flowgraph.channel.fading != "trace":
        return False
    return DESTINATION in plan.nodes and bool(INPUT_COPY.fullmatch(path.name))


def _is_ours(recording: Path) -> bool:
    with suppress(OSError), recording.with_suffix(".sigmf-meta").open("rb") as file:
        return VERSION_KEY.encode() in file.read(2**20)
    return False
