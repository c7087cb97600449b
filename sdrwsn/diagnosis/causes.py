"""The order in which causes are looked for. docs/nothing-decodes.md lists them.

The known symbols are the proof. Where they show only in another reading of the samples, that
reading is the remedy. Where they show and frames still fail, the bursts are measured against the
flowgraph, and last of all the link is blamed.
"""

import math
import os
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from sdrwsn._types import Array
from sdrwsn.config.flowgraph import Derived, Flowgraph
from sdrwsn.config.schema import MAX_CFO
from sdrwsn.diagnosis import link, mismatch
from sdrwsn.diagnosis.bursts import Bursts
from sdrwsn.diagnosis.findings import Finding, diagnosis_of, merged_remedy
from sdrwsn.diagnosis.placement import (
    Placement,
    cut_by_edge,
    foreign_signal,
    outside_band,
    placements,
    within_search,
)
from sdrwsn.diagnosis.readings import REAL, Reading, clipping, not_numbers, search, swap_finding
from sdrwsn.diagnosis.sighting import Lookout, Sighting
from sdrwsn.diagnosis.spectrum import Band, bands, busiest, is_gaussian, stands_out
from sdrwsn.diagnosis.trial import (
    Tuning,
    attempt,
    attempt_quickly,
    changed,
    share_of,
    trial_samples,
    while_time_lasts,
    works,
)
from sdrwsn.diagnosis.values import is_real
from sdrwsn.diagnosis.witness import MARGINAL_SHARE, Witness
from sdrwsn.iq.datatypes import swapped
from sdrwsn.iq.file_map import FileMap
from sdrwsn.scoring.result import Diagnosis, Result

_FEW_SHARE = 0.5
_FADING_SHARE = 1 / 3  # Above it, a link is not called weak: a few frames may be unlucky.
_LUCK_DB = 4.0  # A flowgraph that needs this much more SNR than there is is not worth a trial.
_FAINTEST_SIGHTED_DB = -4.0  # Where the known symbols only just show.
_MEASURED_SYMBOLS = 1 << 16  # Sixty usual slots, or five of a network that sends in bursts.
_FOUND_SHARE = 0.8  # With this share of its frames detected, a receiver is finding them.
# With this much to spare, even a link in Rayleigh fading delivers half its frames.
_FADING_MARGIN_DB = 3.0


@dataclass(frozen=True)
class Recording:
    """What a replay was given."""

    file_map: FileMap
    offset_hz: float
    squelched: bool
    recorded: Flowgraph | None
    """The one that the capture holds."""
    overrides: dict[str, Any]


def diagnose(
    derived: Derived,
    result: Result,
    witness: Witness,
    recording: Recording | None = None,
    rerun: Callable[[Flowgraph], int] | None = None,
) -> Diagnosis | None:
    """For a run or a replay that fell short. `rerun` gives the frames of a short emulated run."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # What a trial meets is no news to the user.
            return _Enquiry(derived, result, witness, recording).diagnosis(rerun)
    except Exception as error:  # The result must not be lost for want of an explanation.
        if os.environ.get("SDRWSN_TRACEBACK"):
            raise
        warnings.warn(
            f"few frames arrived, and finding out why failed: {error!r}", RuntimeWarning, 3
        )
        return None


class _Enquiry:
    def __init__(
        self, derived: Derived, result: Result, witness: Witness, recording: Recording | None
    ) -> None:
        self._derived, self._result, self._recording = derived, result, recording
        self._excerpts, self._expected = witness.excerpts(), witness.frames_expected(result)
        self._share = result.frames_ok / max(self._expected, 1)
        self._is_emulated = recording is None and derived.uses_emulator
        # Bit errors are counted only where the flowgraph is known to be the sender's.
        self._is_foreign = recording is not None and result.bit_errors is None
        may_be_direct = self._is_foreign and derived.layout.num_branches == 1
        self._is_marginal = self._share >= (MARGINAL_SHARE if may_be_direct else _FADING_SHARE)
        self._file_map = recording.file_map if recording else None
        self._squelched = recording is not None and recording.squelched
        rate_hz = (self._file_map and self._file_map.sample_rate) or derived.sample_rate_hz
        self._tuning = Tuning(rate_hz, recording.offset_hz if recording else 0.0)
        self._stated = Band(self._tuning.offset_hz / rate_hz, derived.symbol_rate_hz / rate_hz)

    @cached_property
    def _lookout(self) -> Lookout:
        return Lookout(self._derived.layout)

    def diagnosis(self, rerun: Callable[[Flowgraph], int] | None) -> Diagnosis | None:
        derived, result, is_few = self._derived, self._result, self._share < _FEW_SHARE
        if self._is_emulated and is_few and (loss := link.path_loss(derived)):
            other = changed(derived.flowgraph, loss.remedy.get("overrides", {}))
            return diagnosis_of([loss], rerun(other) if rerun and other else None)
        finds_frames = result.frames_detected >= _FOUND_SHARE * self._expected
        if finds_frames and not is_few:
            return None
        if finds_frames and self._is_marginal and not self._is_foreign:
            clipped = self._excerpts and self._clipping(self._excerpts[0].samples)
            return diagnosis_of([clipped]) if clipped else None
        if is_few and (lost := link.lost_on_the_way(result, self._expected - result.frames_ok)):
            return diagnosis_of([lost])
        if is_few and (silent := link.kept_back(derived, result)):
            return diagnosis_of([silent])
        if self._is_emulated and link.is_weak_by_its_keys(derived):
            return self._weak([], result, link.emulated_snr_db(derived))
        for excerpt in self._excerpts:
            reading, sighting = search(excerpt, self._stated, self._lookout, self._file_map)
            if is_few and not reading.findings and (junk := not_numbers(reading.samples)):
                return diagnosis_of([junk])
            if sighting:
                return self._of_frames(reading, sighting)
            if reading.findings or is_real(excerpt.samples):
                return diagnosis_of(reading.findings or [REAL])
        return self._of_absence() if is_few else None

    def _of_frames(self, reading: Reading, sighting: Sighting) -> Diagnosis | None:
        """Their known symbols show in `reading`."""
        if REAL in reading.findings:
            return diagnosis_of(reading.findings)
        is_mono = is_real(reading.samples)  # It still decodes if it lies clear of its own image.
        if sighting.mirrored and not is_mono:
            reading = reading.then(swapped(reading.samples), swap_finding(self._file_map))
        findings = list(reading.findings)
        keys = merged_remedy(findings).get("overrides")
        flowgraph = changed(self._derived.flowgraph, keys) if keys else self._derived.flowgraph
        if flowgraph is None:
            return diagnosis_of(findings)
        places = placements(sighting, self._tuning, flowgraph, self._file_map)
        bursts = _bursts(reading, sighting, places[0].flowgraph)
        edge = cut_by_edge(sighting, places[0].tuning) if self._recording else None
        trials = []
        for place in places:
            trial = attempt(reading.samples, place.tuning, place.flowgraph, self._squelched)
            trials.append(trial)
            changes = [*findings, *place.findings] or link.own_classes(flowgraph)
            if not (changes and trial and works(trial, self._share)):
                continue
            if edge and share_of(trial) < _FOUND_SHARE:
                break
            if self._is_foreign and mismatch.plainly_differs(bursts, place.flowgraph.layout):
                break
            return diagnosis_of(changes, trial.frames_ok)
        if is_mono:
            return diagnosis_of([REAL])
        if edge:
            return diagnosis_of([*findings, edge])
        return self._of_bursts(reading, bursts, places[0], trials[0])

    def _of_bursts(
        self, reading: Reading, bursts: Bursts, place: Placement, trial: Result | None
    ) -> Diagnosis | None:
        """The frames are there, and reading them rightly, as `trial` did, is not enough."""
        layout, clipped = place.flowgraph.layout, self._clipping(reading.samples)
        each_db = 10 * math.log10(layout.num_sources)  # They all send at once.
        snr_db = bursts.snr_db - each_db if len(bursts) else _FAINTEST_SIGHTED_DB
        is_strong = snr_db > link.needed_snr_db(layout) + _FADING_MARGIN_DB
        to_beat = 1.25 * trial.frames_ok if trial else 0
        others = self._candidates(reading, bursts, place, is_strong and not clipped)
        for other in while_time_lasts(others):
            own = within_search(place, other.flowgraph, self._tuning)
            squelched = self._squelched or other.squelched
            # Another modulation has its own kernel, and a weak link is far likelier just weak.
            is_long_shot = not is_strong and other.flowgraph.layout.modulation != layout.modulation
            trying = attempt_quickly if is_long_shot else attempt
            result = trying(reading.samples, own.tuning, other.flowgraph, squelched)
            if result and works(result, self._share) and result.frames_ok > to_beat:
                return diagnosis_of(
                    [*reading.findings, *own.findings, other.finding], result.frames_ok
                )
        sure = [*reading.findings, *(place.findings if place.is_sure else ())]
        if sure and trial and share_of(trial) > self._share:
            return diagnosis_of(sure, trial.frames_ok)
        differs = self._is_foreign and mismatch.plainly_differs(bursts, layout)
        if (
            fault := mismatch.unexplained(bursts)
            if differs
            else clipped or link.too_many_sources(layout)
        ):
            return diagnosis_of([*sure, fault])
        if not sure and share_of(self._result) >= _FOUND_SHARE:
            is_few = self._share < _FEW_SHARE
            return diagnosis_of([link.dropouts(self._result, self._expected)]) if is_few else None
        if not sure and len(bursts) == 1 and is_strong and not self._result.frames_detected:
            return diagnosis_of([Finding("too-short", "the only burst is cut off")])
        if not is_strong:
            return self._weak(sure, trial if sure and trial else self._result, snr_db)
        if not sure and self._is_marginal:
            return None
        return diagnosis_of(sure or [link.distorted(self._result, snr_db, self._is_foreign)])

    def _candidates(
        self, reading: Reading, bursts: Bursts, place: Placement, is_strong: bool
    ) -> Iterator[mismatch.Candidate]:
        flowgraph, recording = place.flowgraph, self._recording
        if recording and self._is_foreign:
            remedy = merged_remedy([*reading.findings, *place.findings])
            # Relays may do far better than the sources' own links, which the SNR is of.
            is_direct = len(bursts) > 0 and not bursts.relay_groups and not flowgraph.network.relays
            gain_db = 10 * math.log10(flowgraph.network.destinations)
            best_db = bursts.snr_db + gain_db if is_direct else math.inf
            typed = recording.overrides | remedy.get("overrides", {})
            for each in mismatch.candidates(bursts, flowgraph, recording.recorded, typed):
                short_db = link.needed_snr_db(each.flowgraph.layout) - best_db
                if short_db < _LUCK_DB and not (self._squelched and each.squelched):
                    yield each
        for finding in link.receiver_changes(Derived(flowgraph), is_strong=is_strong):
            if other := changed(flowgraph, finding.remedy["overrides"]):
                yield mismatch.Candidate(other, finding)

    def _of_absence(self) -> Diagnosis | None:
        """No single burst was found."""
        derived, result, file_map = self._derived, self._result, self._file_map
        count, needed = (
            round(result.air_seconds * derived.sample_rate_hz),
            derived.layout.burst_samples,
        )
        if not self._excerpts or count < needed:
            text = f"there are too few samples: {count}, where one burst has {needed}"
            return diagnosis_of([Finding("too-short", text, {"samples": count})])
        reading = Reading(self._excerpts[0].samples)
        snr_db = link.heard_snr_db(result) if result.frames_detected > 1 else None
        if snr_db is None:
            snr_db = self._lookout.faint_snr_db(reading.tidy, self._stated, derived.max_cfo)
        if snr_db is None and self._is_emulated and link.emulated_snr_db(derived) < 0:
            snr_db = link.emulated_snr_db(derived)
        if snr_db is not None:
            return self._weak([], result, snr_db)
        rate_hz, centre_hz = self._tuning.rate_hz, file_map and file_map.frequency
        if centre_hz and (outside := outside_band(centre_hz, rate_hz, derived.frequency_hz)):
            return diagnosis_of([outside])
        for band in bands(reading.tidy) if file_map else ():
            if stands_out(reading.tidy, band) and not is_gaussian(reading.tidy, band):
                return diagnosis_of([foreign_signal(band, rate_hz)])
        return diagnosis_of([link.no_signal(reading.samples, result.air_seconds)])

    def _weak(self, findings: list[Finding], result: Result, snr_db: float) -> Diagnosis | None:
        """`snr_db` serves where the receiver has not measured one."""
        if self._is_marginal and not findings:
            return None
        heard_db = link.heard_snr_db(result) if result.frames_detected else None
        snr_db = snr_db if heard_db is None else heard_db
        weak = link.weak(self._derived, result, snr_db, emulated=self._is_emulated)
        return diagnosis_of([*findings, weak])

    def _clipping(self, samples: Array) -> Finding | None:
        lever = "radio.tx_level_dbfs" if self._is_emulated else "the receiver's gain"
        return clipping(samples, f"lower {lever}")


def _bursts(reading: Reading, sighting: Sighting, flowgraph: Flowgraph) -> Bursts:
    band, (low, high) = sighting.band, sighting.carriers
    symbols = max(trial_samples(flowgraph) / flowgraph.frame.samples_per_symbol, _MEASURED_SYMBOLS)
    samples = busiest(reading.tidy, round(symbols / band.symbol_rate))
    max_cfo = min(0.02 + (high - low) / band.symbol_rate, MAX_CFO)
    return Bursts(samples, band, flowgraph.layout, max_cfo)
