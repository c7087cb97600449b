"""The receiver's state at one moment, for the metrics and the live page. See docs/watching.md."""

import math
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from sdrwsn.config.flowgraph import Derived
from sdrwsn.scoring.reception import Reception

METRICS_VERSION = 1
_CONSTELLATION_POINTS = 400
_SPECTRUM_BINS = 256
_MOST_AVERAGED = (
    128  # Periodograms. It bounds the work of a snapshot, whatever the size of a chunk.
)


def figures(derived: Derived, reception: Reception) -> dict[str, Any]:
    """Counts are since the start; SINR and links are recent."""
    layout, history = derived.flowgraph.layout, reception.history
    sources = []
    names = derived.topology.groups["source"]
    rows = zip(names, reception.scores, reception.statements(), reception.file_checks, strict=True)
    for name, score, counts, check in rows:
        sources.append(
            {
                "name": name,
                **counts,
                "corrupt_payloads": score.corrupt_payloads,
                "bits_checked": score.bits_checked,
                "bit_errors": score.bit_errors,
                "sinr_db": score.recent_sinr_db,
                **check.figures(),
                **reception.messages.statement(name),
            }
        )
    return {
        "air_seconds": reception.counter.end / derived.flowgraph.radio.sample_rate_hz,
        "gaps": reception.counter.gaps,
        "lost_samples": reception.counter.lost,
        "lost_in_transit": dict(reception.lost_in_transit),
        "updates": history.num_updates,
        "symbols": history.num_frames * layout.data_symbols,
        "sources": sources,
        "links": [asdict(link) for link in reception.links(recent=True)],
    }


def carried_on(now: dict[str, Any], earlier: Mapping[str, Any]) -> dict[str, Any]:
    """`figures`, with the counts from before a restart. The ledgers carry their own."""
    for key in ("gaps", "lost_samples", "updates", "symbols"):
        now[key] += earlier.get(key, 0)
    for name, count in earlier.get("lost_in_transit", {}).items():
        now["lost_in_transit"][name] = now["lost_in_transit"].get(name, 0) + count
    now["air_seconds"] = now["air_seconds"] or earlier.get("air_seconds", 0.0)
    for source, before in zip(now["sources"], earlier.get("sources", ()), strict=False):
        for key in ("corrupt_payloads", "bits_checked", "bit_errors"):
            source[key] += before.get(key, 0)
    return now


def pictures(derived: Derived, reception: Reception) -> dict[str, Any]:
    frames = list(reception.history.last_frames)[-2:]
    constellations = []
    for source in range(derived.flowgraph.network.sources):
        heard = [frame["symbols"][source] for frame in frames if frame["heard"][source]]
        symbols = np.concatenate([np.zeros(0, complex), *heard])[-_CONSTELLATION_POINTS:]
        constellations.append(np.nan_to_num(symbols.view(float)).round(2).tolist())
    return {
        "flowgraph": derived.flowgraph.name,
        "groups": list(derived.topology.groups.values()),
        "positions_m": derived.site.positions_m,
        "sample_rate_hz": derived.flowgraph.radio.sample_rate_hz,
        "constellations": constellations,
        "spectra_dbfs": _spectra(reception),
    }


def _spectra(reception: Reception) -> list[list[float]]:
    """Power per bin for each antenna, from the most negative frequency up."""
    samples = np.concatenate(
        [chunk.data for chunk in list(reception.recent_iq)] or [np.zeros((0, 1))]
    )
    count = min(len(samples) // _SPECTRUM_BINS, _MOST_AVERAGED)
    if not count:
        return []
    rows = np.nan_to_num(samples[-count * _SPECTRUM_BINS :].T.astype(complex))
    window = np.hanning(_SPECTRUM_BINS)
    lines = np.fft.fft(rows.reshape(len(rows), count, -1) * window / math.sqrt(window @ window))
    power = np.fft.fftshift(np.mean(np.abs(lines) ** 2, axis=1), axes=1) / _SPECTRUM_BINS
    return (10 * np.log10(power + 1e-20)).round(1).tolist()
