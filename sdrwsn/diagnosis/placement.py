"""Where frames were sighted, against where they were said to be: rate and frequency."""

import math
from typing import NamedTuple

from sdrwsn.config.flowgraph import Derived, Flowgraph
from sdrwsn.config.schema import MAX_CFO
from sdrwsn.diagnosis.findings import Finding, hertz, roundest
from sdrwsn.diagnosis.readings import off_centre
from sdrwsn.diagnosis.sighting import Sighting
from sdrwsn.diagnosis.spectrum import Band
from sdrwsn.diagnosis.trial import Tuning, changed
from sdrwsn.iq.file_map import FileMap

_HARMLESS_SLIP_SYMBOLS = 0.1  # Over a frame.
_SURE_SLIP_SYMBOLS = 0.5
_ROUGH_RATE = 2e-3  # The error of a band's symbol rate, where the bursts could not refine it.
# The receiver finds frames somewhat beyond its search, so only this far beyond is surely too far.
_SURE_BEYOND_SEARCH = 2.0


class Placement(NamedTuple):
    tuning: Tuning
    flowgraph: Flowgraph
    findings: list[Finding]
    is_sure: bool = True
    """Whether the findings stand even if their remedy then delivers nothing."""


def placements(
    sighting: Sighting, given: Tuning, flowgraph: Flowgraph, file_map: FileMap | None
) -> list[Placement]:
    """What to try, the likeliest first. Without a `file_map`, the samples are a radio's."""
    rates = _rates(sighting, given, flowgraph, file_map)
    return [_with_carrier(rated, sighting, file_map) for rated in rates]


def _rates(
    sighting: Sighting, given: Tuning, flowgraph: Flowgraph, file_map: FileMap | None
) -> list[Placement]:
    derived, as_given = Derived(flowgraph), Placement(given, flowgraph, [])
    rate_hz = derived.symbol_rate_hz / sighting.band.symbol_rate
    error, frame_symbols = abs(rate_hz / given.rate_hz - 1), flowgraph.frame.symbols
    tolerance = sighting.rate_tolerance if math.isfinite(sighting.rate_tolerance) else _ROUGH_RATE
    # Free-running clocks are off by themselves, which the receiver follows.
    tolerance += derived.max_clock_error
    if error < max(tolerance, _HARMLESS_SLIP_SYMBOLS / frame_symbols) or not file_map:
        return [as_given]
    is_sure = error > max(2 * tolerance, _SURE_SLIP_SYMBOLS / frame_symbols)
    heard_hz = sighting.band.symbol_rate * given.rate_hz
    speeds = (
        f"symbols come at {hertz(heard_hz, 'Bd', 5)}, and the flowgraph sends "
        f"{hertz(derived.symbol_rate_hz, 'Bd')}"
    )
    found = []
    # The samples cannot tell the two apart. A header is believed sooner than a typed rate.
    step = round(1 / sighting.band.symbol_rate * derived.sample_rate_hz / given.rate_hz)
    is_whole = abs(step * heard_hz / derived.sample_rate_hz - 1) < 2 * tolerance and 2 <= step <= 16
    keys = {"frame.samples_per_symbol": step}
    if (
        is_whole
        and not file_map.container.startswith("raw")
        and (other := changed(flowgraph, keys))
    ):
        other_rate = hertz(roundest(rate_hz, tolerance * rate_hz), "S/s")
        text = (
            f"the flowgraph does not match the signal: {speeds}. A symbol has {step} samples, "
            f"unless the file's sample rate is wrong, and is {other_rate}"
        )
        finding = Finding("flowgraph", text, {"symbol_rate_hz": heard_hz}, {"overrides": keys})
        found.append(Placement(given, other, [finding]))
    margins = max(tolerance, 1e-4), min(tolerance / 4, 2e-5)
    for rounded_hz in dict.fromkeys(roundest(rate_hz, margin * rate_hz) for margin in margins):
        text = (
            f"the sample rate is wrong: it is {hertz(rounded_hz, 'S/s', 7)}, not "
            f"{hertz(given.rate_hz, 'S/s', 7)}"
        )
        if is_whole:
            text += f" (or else frame.samples_per_symbol is {step})"
        remedy = {"sample_rate": rounded_hz}
        finding = Finding("sample-rate", text, {"sample_rate_hz": rounded_hz}, remedy)
        found.append(Placement(given._replace(rate_hz=rounded_hz), flowgraph, [finding], is_sure))
    return found


def _with_carrier(place: Placement, sighting: Sighting, file_map: FileMap | None) -> Placement:
    tuning, flowgraph, findings, is_sure = place
    derived = Derived(flowgraph)
    symbol_rate_hz, search_hz = derived.symbol_rate_hz, derived.max_cfo * derived.symbol_rate_hz
    low_hz, high_hz = (carrier * tuning.rate_hz for carrier in sighting.carriers)
    furthest_hz = max(abs(low_hz - tuning.offset_hz), abs(high_hz - tuning.offset_hz))
    if furthest_hz <= search_hz:
        return place
    is_sure = is_sure and (bool(findings) or furthest_hz > _SURE_BEYOND_SEARCH * search_hz)
    if file_map and high_hz - low_hz < 2 * search_hz:
        half_hz = tuning.rate_hz / 2
        middle_hz = ((low_hz + high_hz) / 2 + half_hz) % tuning.rate_hz - half_hz
        spare_hz = min(search_hz - (high_hz - low_hz) / 2, 1e-3 * symbol_rate_hz)
        offset_hz = roundest(middle_hz, spare_hz) if abs(middle_hz) > spare_hz else 0.0
        finding = off_centre(offset_hz, tuning.offset_hz)
        return Placement(
            tuning._replace(offset_hz=offset_hz), flowgraph, [*findings, finding], is_sure
        )
    text = (
        f"the signal is off centre: a source's carrier is {hertz(furthest_hz, digits=3)} away, and "
        f"the receiver searches {hertz(search_hz, digits=3)}"
    )
    finding = Finding("off-centre", text, {"offset_hz": round(furthest_hz)})
    keys = {"receiver.max_cfo": min(roundest(1.2 * furthest_hz / symbol_rate_hz, 0.002), MAX_CFO)}
    if furthest_hz < MAX_CFO * symbol_rate_hz and (wider := changed(flowgraph, keys)):
        finding.remedy, flowgraph = {"overrides": keys}, wider
    else:
        finding.advice = "check each radio's frequency and reference"
    return Placement(tuning, flowgraph, [*findings, finding], is_sure)


def within_search(place: Placement, flowgraph: Flowgraph, given: Tuning) -> Placement:
    """Without its offset, if another `flowgraph` would search that far anyway."""
    derived = Derived(flowgraph)
    offset_hz = abs(place.tuning.offset_hz - given.offset_hz)
    if not 0 < offset_hz < 0.9 * derived.max_cfo * derived.symbol_rate_hz:
        return place
    findings = [each for each in place.findings if each.cause != "off-centre"]
    return place._replace(
        tuning=place.tuning._replace(offset_hz=given.offset_hz), findings=findings
    )


def cut_by_edge(sighting: Sighting, tuning: Tuning) -> Finding | None:
    """If the band's half-power width runs past the edge of what was recorded."""
    centre, symbol_rate = (sighting.band.centre + 0.5) % 1 - 0.5, sighting.band.symbol_rate
    if abs(centre) + symbol_rate / 2 < 0.48 or abs(centre) < 0.05:
        return None
    offset_hz = roundest(centre * tuning.rate_hz, 2e-3 * tuning.rate_hz)
    text = (
        f"part of the signal is outside the recorded band: it lies {hertz(offset_hz)} from the "
        f"centre, and the band ends at {hertz(tuning.rate_hz / 2)}"
    )
    advice = "record again, tuned to the signal"
    return Finding("outside-band", text, {"offset_hz": offset_hz}, advice=advice)


def outside_band(centre_hz: float, rate_hz: float, wanted_hz: float) -> Finding | None:
    if abs(wanted_hz - centre_hz) < rate_hz / 2:
        return None
    low, high = (hertz(centre_hz + side * rate_hz / 2, digits=9) for side in (-1, 1))
    text = (
        f"no signal from {low} to {high}: the flowgraph's {hertz(wanted_hz, digits=9)} lies "
        f"outside the recorded band, {hertz(abs(wanted_hz - centre_hz))} from its centre"
    )
    advice = "record again, tuned to radio.frequency_hz"
    return Finding("outside-band", text, {"offset_hz": wanted_hz - centre_hz}, advice=advice)


def foreign_signal(band: Band, rate_hz: float) -> Finding:
    symbol_rate_hz, offset_hz = band.symbol_rate * rate_hz, round(band.centre, 2) * rate_hz + 0.0
    text = (
        f"the flowgraph does not match the signal: it has {hertz(symbol_rate_hz, 'Bd', 4)} and "
        f"lies about {hertz(offset_hz, digits=3)} from the centre, but has no preamble of sdrwsn's"
    )
    return Finding(
        "foreign-signal", text, {"symbol_rate_hz": symbol_rate_hz, "offset_hz": offset_hz}
    )
