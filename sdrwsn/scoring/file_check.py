"""Whether the file that a source sent is whole, with or without repair."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from sdrwsn._disk import Outages
from sdrwsn._types import Array
from sdrwsn.blocks.records import Record, payload_of
from sdrwsn.config.node_view import NodeView
from sdrwsn.nodes.payload import Payload
from sdrwsn.scoring.ledger import Ledger
from sdrwsn.scoring.repair_advice import suggest_repair
from sdrwsn.scoring.repaired_file import RepairedFile, runs_of
from sdrwsn.scoring.result import FileResult, SourceResult


class FileCheck:
    """One source's. Where `payload` is unknown, its first frame shows whether it uses repair.

    The verdict on a repaired file comes from the air alone. `payload` only tells how many frames
    were to come.
    """

    def __init__(
        self, view: NodeView, source: int, payload: Payload | None, outages: Outages
    ) -> None:
        self._outages = outages
        files, asked = view.payload_files, view.repair is not None
        self._frame_bytes = view.layout.payload_bytes
        self._num_frames = payload.num_frames if payload else None
        self._named = source < len(files) and bool(files[source])
        self._must_be_repaired = asked and self._named
        self._may_be_repaired = asked and not any(files)
        self._undecided = payload is None
        self._repaired = RepairedFile(self._frame_bytes, None, outages)
        self._plain = Ledger.for_file(None)
        self._verdict: FileResult | None = None

    @property
    def is_repaired(self) -> bool:
        return self._must_be_repaired or self._repaired.description is not None

    def keep_in(self, spool_path: Path) -> None:
        """Keep the frames where a restarted receiver will find them."""
        self._repaired = RepairedFile(self._frame_bytes, spool_path, self._outages)

    def add(self, record: Record) -> None:
        """Take an intact packet, whether or not it is late or a repeat."""
        sequence = int(record["sequence"])
        if self.is_repaired or self._undecided:
            self._repaired.add(sequence, payload_of(record))
        self._undecided = False
        if self._named and not self.is_repaired and not self._plain.has_passed(sequence):
            self._plain.deliver(sequence, bool(record["last"]))

    def figures(self) -> dict[str, Any]:
        """For the metrics: the verdict, once there is one."""
        return {"file": asdict(self._verdict)} if self._verdict else {}

    def judge(self, source: SourceResult, num_frames: int, none_found: bool) -> FileResult | None:
        """None if it sent no file. `none_found` says that no source is known to use repair."""
        cut_short = num_frames < (self._num_frames or 0)
        # In bare IQ, a source that was never heard may be the one whose file is wanted.
        suspect = self._may_be_repaired and (self._undecided or none_found)
        if self._repaired.description:
            self._verdict = self._judge_repaired(source, cut_short)
        elif self._must_be_repaired or suspect:
            problem = "its frames carry no repair" if source.frames_ok else "no frame arrived"
            self._verdict = FileResult(whole=False, coded=True, problem=problem)
        elif self._named:
            self._verdict = self._judge_plain(source, cut_short)
        return self._verdict

    def _judge_repaired(self, source: SourceResult, cut_short: bool) -> FileResult:
        file, description = self._repaired, self._repaired.description
        assert description
        held = file.rebuild()
        if source.output:
            file.write(Path(source.output), held)
            source.missing_frames = [*runs_of(~held)]
        sha256 = file.verified_sha256() if held.all() else None
        verdict = FileResult(
            whole=sha256 is not None,
            coded=True,
            length_bytes=description.length_bytes,
            sha256=sha256,
            frames_repaired=int(np.count_nonzero(held & ~file.arrived[: len(held)])),
        )
        if loss := self._outages.losses.get(source.output or ""):
            verdict.whole, verdict.problem = False, loss[1]
        if verdict.whole or loss:
            return verdict
        if held.all():
            verdict.problem = "its checksum is not the one that was sent"
            return verdict
        return self._explain(verdict, file.arrived, description.length_bytes, cut_short)

    def _judge_plain(self, source: SourceResult, cut_short: bool) -> FileResult:
        # A written file's own list reaches back over a restart.
        runs = source.missing_frames if source.output else self._plain.missing(self._num_frames)
        if not runs:
            return FileResult(whole=True, coded=False)
        arrived = np.ones(self._num_frames or max(self._plain.next_sequence, runs[-1][0] + 1), bool)
        for first, last in runs:
            arrived[first : None if last is None else last + 1] = False
        verdict = FileResult(whole=False, coded=False)
        return self._explain(verdict, arrived, len(arrived) * self._frame_bytes, cut_short)

    def _explain(
        self, verdict: FileResult, arrived: Array, length_bytes: int, cut_short: bool
    ) -> FileResult:
        if cut_short:
            verdict.problem = "the run ended before all of it was sent"
        elif not arrived.any():
            verdict.problem = "no frame arrived"
        else:
            verdict.problem = f"{np.count_nonzero(~arrived)} of {len(arrived)} frames were lost"
            verdict.suggested_repair = suggest_repair(arrived, length_bytes, self._frame_bytes)
            if verdict.suggested_repair is None:
                verdict.problem += ", which no repair would make up for"
        return verdict


def judge_files(
    checks: Sequence[FileCheck], sources: Sequence[SourceResult], num_frames: int
) -> None:
    """Write each repaired file to its source's `output`, and fill in the source's `file`.

    `num_frames` is how many there was time to send.
    """
    none_found = not any(check.is_repaired for check in checks)
    for check, source in zip(checks, sources, strict=True):
        source.file = check.judge(source, num_frames, none_found)
