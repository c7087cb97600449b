"""The destination with its instruments. Live runs and replays both go through this."""

import hashlib
import math
import os
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple, cast

from sdrwsn._disk import Outages
from sdrwsn._errors import InputError, InputWarning, RunError
from sdrwsn._types import Array
from sdrwsn.blocks.link_monitor import LinkMonitor
from sdrwsn.blocks.records import Record, payload_of
from sdrwsn.blocks.stacker import SlotStacker
from sdrwsn.blocks.synchroniser import Synchroniser
from sdrwsn.blocks.taps import GapCounter, Tap
from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.rules import has_exact_truth
from sdrwsn.config.topology import DESTINATION
from sdrwsn.emulator.truth import Truth
from sdrwsn.iq.sigmf_fields import DATA_SUFFIX
from sdrwsn.messages.outputs import OutputClosed
from sdrwsn.nodes.destination import builtin_estimator
from sdrwsn.nodes.own_parts import rx_blocks
from sdrwsn.nodes.payload import Payload
from sdrwsn.receiver import Receiver
from sdrwsn.scoring.deliveries import Deliveries
from sdrwsn.scoring.file_check import FileCheck, judge_files
from sdrwsn.scoring.history import History
from sdrwsn.scoring.ledger import Account
from sdrwsn.scoring.merit import Columns, coherence_frames, estimate_figures, totals_of
from sdrwsn.scoring.per_frame import PerFrame
from sdrwsn.scoring.received_file import ReceivedFile
from sdrwsn.scoring.result import Interrupted, LinkResult, OutputLost, Result, SourceResult
from sdrwsn.scoring.source_score import SourceScore
from sdrwsn.scoring.tally import Tally
from sdrwsn.scoring.tones import tone_results
from sdrwsn.stream.block import Block, Chain
from sdrwsn.stream.chunk import Chunk

# Below this, 32 pilots a burst cannot tell a link from none.
_FAINTEST_LINK_SNR = 0.1
# How late a source on its own clock may be before its frames count as lost: one that has been heard
# and may restart, and one that has not. Hosts' clocks should agree to 0.1 s.
_HEARD_LATE_SECONDS, _UNHEARD_LATE_SECONDS = 1.0, 10.0


class Progress(NamedTuple):
    fraction: float
    frames_ok: int


class Reception(Chain):
    """IQ to packets, keeping score. `payloads` and `seed` are the run's, where they are known."""

    def __init__(
        self,
        derived: Derived,
        payloads: Sequence[Payload] | None,
        seed: int | None,
        *,
        squelched: bool = False,
    ) -> None:
        flowgraph, layout = derived.flowgraph, derived.flowgraph.layout
        self._derived, self._payloads, self._seed = derived, payloads, seed
        truth = Truth(derived, seed) if seed is not None and has_exact_truth(derived) else None
        self._truth = truth
        self.scores = [
            SourceScore(
                layout,
                source,
                payloads[source] if payloads else None,
                layout.burst_start(derived.first_cycle, 0),
                punctual=flowgraph.network.sync == "shared",
                slip_samples=derived.max_slip_samples,
            )
            for source in range(layout.num_sources)
        ]
        for payload in payloads or ():
            payload.prepare()
        self.outages = Outages()
        self.file_checks = [
            FileCheck(derived.view, source, payloads[source] if payloads else None, self.outages)
            for source in range(layout.num_sources)
        ]
        self._hash = hashlib.sha256()
        self._files: dict[int, ReceivedFile] = {}
        self._per_frame: PerFrame | None = None
        self._detections: dict[float, Record] = {}
        self.counter = GapCounter()
        self.events: deque[str] = deque(maxlen=100)
        """Sentences for a monitor to take and announce."""
        self.lost_in_transit: Mapping[str, int] = {}
        """By antenna, where they stream over a network."""
        self.messages = Deliveries(derived.view, self.events.append)
        self.progress_time = time.time()
        """When it last finished with some samples."""
        self._settled = [0] * layout.num_sources
        self.recent_iq: deque[Chunk] = deque(maxlen=4)
        self.history = History(layout, flowgraph.radio.sample_rate_hz, truth)
        self._tally = Tally(
            derived, truth, bits_known=bool(payloads) and not derived.message_inputs
        )
        senders = derived.topology.transmitters
        self._decoders = {name: senders[name][1:] for name in derived.decoding_relays}
        self._monitor = LinkMonitor(
            layout,
            builtin_estimator(derived.view),
            derived.max_cfo,
            flowgraph.network.separate_destinations,
            self._decoders.values(),
        )
        receiver = Receiver(flowgraph, squelched=squelched, _truth=truth)
        synchroniser, *respacer, stacker, detector, deframer = receiver.blocks
        self.bursts_heard = 0
        self._synchroniser = cast(Synchroniser, synchroniser)
        self._stacker = cast(SlotStacker, stacker)
        super().__init__(
            self.counter,
            *rx_blocks(derived.view, DESTINATION),
            Tap(self._note_samples),
            synchroniser,
            Tap(self._note_slots),
            *respacer,
            self._monitor,
            *([Tap(truth.note_slots)] if truth and self._decoders else []),
            stacker,
            detector,
            Tap(self._note_detections),
            deframer,
            Tap(self._note_packets),
        )

    @property
    def examined_until(self) -> int:
        """Later samples have not yet been searched for frames."""
        return self.counter.end - self._synchroniser.held_samples

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        yield from super().process(chunk)
        # Only here, between chunks, is no frame half way through the blocks.
        self._settled = [self._num_settled(score) for score in self.scores]
        self.progress_time = time.time()
        for file in self._files.values():
            file.catch_up()

    def statements(self) -> list[dict[str, Any]]:
        """Each source's counts, for any thread. A frame that may yet come is not lost."""
        pairs = zip(self.scores, self._settled, strict=True)
        return [score.ledger.statement(num_due) for score, num_due in pairs]

    def write_failures(self) -> list[str]:
        return [text for _, text in self.outages.losses.values()]

    def output_paths(self, folder: Path, overwrite: bool) -> list[Path]:
        """Where each source's payload would be written. Refuses to replace what it must not."""
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not existing.is_dir() or not os.access(existing, os.W_OK):
            raise InputError(f"cannot receive into {folder}: {existing} is not a writable folder")
        sent = self._derived.flowgraph.payload.files
        paths = [folder / f"{name}.bin" for name in self._derived.topology.groups["source"]]
        for source, name in enumerate(sent):
            paths[source] = paths[source].with_suffix(Path(name).suffix or ".bin")
        for path in filter(Path.exists, paths):
            if any(name and path.samefile(name) for name in sent):
                raise InputError(f"{path} is being sent; receive into another folder")
            if not overwrite:
                raise InputError(f"{path} exists; pass --force to replace it")
        return paths

    def write_to(self, paths: Iterable[Path], earlier: Sequence[Account] = ()) -> None:
        frame_bytes = self._derived.flowgraph.layout.payload_bytes
        accounts = iter(earlier)
        for source, path in enumerate(paths):
            if source not in self.messages:
                self._files[source] = ReceivedFile(
                    path, frame_bytes, next(accounts, None), self.outages
                )

    def keep_per_frame(self, path: Path | None) -> None:
        known = None if self._derived.message_inputs else self._payloads
        self._per_frame = PerFrame(path, self._derived, known, self._truth)

    def accounts(self) -> list[Account]:
        return [file.ledger.account() for file in self._files.values()]

    def losses_if_killed(self) -> list[tuple[float, str]]:
        return [loss for file in self._files.values() if (loss := file.loss_if_killed())]

    def lasting_losses(self) -> list[tuple[float, str]]:
        """All but gaps in recordings, which need nobody's attention once those go on."""
        losses = self.outages.losses.copy()
        return [loss for path, loss in losses.items() if not path.endswith(DATA_SUFFIX)]

    def progress_tap(self, num_samples: int, report: Callable[[Progress], object] | None) -> Block:
        """A block for the IQ on its way here, which tells `report` how far the work has come."""

        def tell(chunk: Chunk) -> None:
            if report:
                done = self.counter.received + self.counter.lost + len(chunk)
                frames_ok = sum(score.ledger.frames_ok for score in self.scores)
                report(Progress(min(1.0, done / max(num_samples, 1)), frames_ok))

        return Tap(tell)

    def flush(self) -> Iterator[Chunk]:
        yield from super().flush()
        self.messages.drain()

    def close(self) -> None:
        super().close()
        self.messages.settle()
        for file in self._files.values():
            file.close()

    @contextmanager
    def keeping_result(self) -> Iterator[None]:
        """Turns Ctrl-C and a closed output into errors that have the result so far."""
        started = time.perf_counter()
        try:
            yield
        except (KeyboardInterrupt, OutputClosed) as ending:
            sent_by = self.examined_until - self._derived.flowgraph.layout.pipeline_samples
            num_frames = max(score.num_due(sent_by) for score in self.scores)
            result = self.result(num_frames, time.perf_counter() - started)
            if isinstance(ending, KeyboardInterrupt):
                raise Interrupted(result) from None
            result.write_failures.append(str(ending))
            raise OutputLost(result) from ending

    def result(self, num_frames: int, wall_seconds: float) -> Result:
        derived, counter = self._derived, self.counter
        names = derived.topology.groups["source"]
        sources = [
            score.result(name, derived.symbol_rate_hz, num_frames)
            for name, score in zip(names, self.scores, strict=True)
        ]
        for index, file in self._files.items():
            file.close()
            sources[index].missing_frames = file.ledger.missing(
                self._payloads[index].num_frames if self._payloads else None
            )
            sources[index].output = str(file.path)
        judge_files(self.file_checks, sources, num_frames)

        def total(name: str) -> int | None:
            counts = [getattr(source, name) for source in sources]
            return None if None in counts else sum(counts)

        bits, errors = total("bits"), total("bit_errors")
        columns = self._columns(sources)
        figures = estimate_figures(columns, derived.flowgraph, coherence_frames(derived.flowgraph))
        figures["ber"] = errors / bits if bits and errors is not None else None
        figures["update_rate"] = self.history.update_rate
        result = Result(
            flowgraph=derived.flowgraph.name,
            seed=self._seed,
            frames_sent=total("frames_sent"),
            frames_detected=sum(source.frames_detected for source in sources),
            frames_ok=sum(source.frames_ok for source in sources),
            bits=bits,
            bit_errors=errors,
            payload_sha256=self._hash.hexdigest(),
            air_seconds=(counter.received + counter.lost) / derived.flowgraph.radio.sample_rate_hz,
            wall_seconds=wall_seconds,
            gaps=counter.gaps,
            lost_samples=counter.lost,
            sources=sources,
            links=self.links(recent=False),
            tones=tone_results(self._synchroniser.tones, derived),
            resolved=derived.resolved_keys,
            tx_power_db=derived.tx_powers_db if derived.sets_power else {},
            frames_heard_from={
                name: self._monitor.frames_heard(*place) for name, place in self._decoders.items()
            },
            total_power_db=derived.total_power_db,
            positions_m=derived.site.positions_m,
            lost_in_transit=dict(self.lost_in_transit),
            _history=self.history,
            per_frame=self._finish_per_frame(sources),
            write_failures=self.write_failures(),
            _totals=totals_of(columns),
            **figures,
        )
        return self.messages.add_to(result)

    def _frames_sent(self, sources: Sequence[SourceResult]) -> tuple[range, list[range]]:
        """The numbers of the run's frames, and of each source's."""
        own = [
            range(score.first_due, score.first_due + (source.frames_sent or 0))
            for score, source in zip(self.scores, sources, strict=True)
        ]
        return range(min(span.start for span in own), max(span.stop for span in own)), own

    def _columns(self, sources: Sequence[SourceResult]) -> Columns:
        if self._payloads:
            return self._tally.columns(*self._frames_sent(sources))
        # With no word of what was sent, the air time is the stream's.
        counter = self.counter
        num_samples = counter.received + counter.lost
        first = self._tally.frame_at(counter.end - num_samples)
        count = math.ceil(num_samples / self._derived.layout.cycle_samples)
        return self._tally.columns(range(first, first + count), None)

    def _finish_per_frame(self, sources: Sequence[SourceResult]) -> Array | None:
        per_frame, self._per_frame = self._per_frame, None
        with self._keeping_rows():
            return per_frame.finish(self._frames_sent(sources)[0]) if per_frame else None
        return None

    @contextmanager
    def _keeping_rows(self) -> Iterator[None]:
        """Rows cannot carry on after a failure: those in between would read as missed frames."""
        try:
            yield
        except RunError as error:
            if self._per_frame:
                self._per_frame.close()
            self._per_frame, seconds = None, self.counter.end / self._derived.view.sample_rate_hz
            self.outages.lose("per-frame data", f"{error}; its rows end at {seconds:.3f} s")

    def _num_settled(self, score: SourceScore) -> int:
        """So many of a source's frames have been delivered, or never will be."""
        derived, layout = self._derived, self._derived.flowgraph.layout
        until = self._synchroniser.searched_until - layout.pipeline_samples - layout.cycle_samples
        if derived.flowgraph.network.sync != "shared":
            late_s = _HEARD_LATE_SECONDS if score.is_timed else _UNHEARD_LATE_SECONDS
            until -= late_s * derived.view.sample_rate_hz + derived.max_slip_samples
        return score.num_due(int(max(until, 0))) - self._stacker.num_waiting(until)

    def _note_samples(self, chunk: Chunk) -> None:
        if not self.recent_iq:
            for score in self.scores:
                score.open_at(chunk.time)
        self.recent_iq.append(chunk)

    def _note_slots(self, chunk: Chunk) -> None:
        self.bursts_heard += chunk.data["heard"].tolist().count(True)

    def _note_detections(self, chunk: Chunk) -> None:
        self._detections = dict(zip(chunk.data["time"].tolist(), chunk.data, strict=True))
        self._tally.add_detections(chunk.data)
        for detection in chunk.data:
            self.history.add(detection)

    def _note_packets(self, chunk: Chunk) -> None:
        for packet in chunk.data:
            source = int(packet["source"])
            score = self.scores[source]
            had_restarted, check = score.restarted, self.file_checks[source]
            if packet["intact"] and source not in self.messages:
                check.add(packet)
            delivered = score.add(packet)
            self._tally.add_packet(packet, score.latest, delivered)
            if delivered:
                self._hash.update(payload_of(packet))
                if source in self.messages:
                    self.messages.add(packet)
                elif score.restarted and not had_restarted:
                    self._warn_of_restart(source, float(packet["time"]))
                if source in self._files and not score.restarted and not check.is_repaired:
                    self._files[source].write(packet)
            if self._per_frame and score.latest:
                first_due = min(score.first_due for score in self.scores)
                with self._keeping_rows():
                    self._per_frame.add(
                        self._detections[packet["time"]], packet, score.latest, first_due
                    )

    def _warn_of_restart(self, source: int, sample_time: float) -> None:
        seconds = sample_time / self._derived.flowgraph.radio.sample_rate_hz
        message = f"source-{source + 1} starts again at {seconds:.3f} s"
        if source in self._files:
            message += f"; {self._files[source].path} holds its first transmission only"
        warnings.warn(message, InputWarning, stacklevel=1)

    def links(self, *, recent: bool) -> list[LinkResult]:
        topology, links = self._derived.topology, []
        for name, hop, position in topology.transmitters.values():
            powers = [
                (float(row[position]), float(row[-1]))
                for (heard_hop, _), estimator in self._monitor.estimators.items()
                if heard_hop == hop
                for row in estimator.powers(recent=recent, may_finish=hop == 0)
            ]
            for antenna, (power, noise) in zip(topology.antennas, powers, strict=True):
                link = LinkResult(name, antenna, None, None)
                if power > _FAINTEST_LINK_SNR * noise:
                    link.gain_db = 10 * math.log10(power / self._derived.tx_amplitude(name) ** 2)
                    link.snr_db = 10 * math.log10(power / noise)
                links.append(link)
        return links
