"""What `sdrwsn info` can see to be wrong with a recording, with no flowgraph."""

from collections.abc import Iterator

import numpy as np

from sdrwsn._types import Array
from sdrwsn.diagnosis.excerpts import Loudest
from sdrwsn.diagnosis.findings import Finding, roundest, sentences
from sdrwsn.diagnosis.readings import (
    REAL,
    Reading,
    channels_finding,
    clipping,
    off_centre,
    retyped,
    swap_finding,
)
from sdrwsn.diagnosis.sighting import Lookout, Sighting
from sdrwsn.diagnosis.spectrum import bands
from sdrwsn.diagnosis.values import is_real, likely_channels, regrouped
from sdrwsn.iq.file_map import FileMap
from sdrwsn.phy.layout import Layout
from sdrwsn.stream.chunk import Chunk

_KEPT_VALUES = 1 << 17
_LEAST_VALUES = 1 << 12  # Fewer say too little of their statistics.
_OFF_CENTRE = 0.15  # Cycles per symbol: the furthest that any flowgraph searches.


class Glance:
    """Is shown every sample, in order."""

    def __init__(self, file_map: FileMap) -> None:
        self._file_map, self._loudest, self._time = file_map, Loudest(_KEPT_VALUES, 1), 0

    def add(self, samples: Array) -> None:
        self._loudest.add(Chunk(samples, self._time))
        self._time += len(samples)

    def warnings(self) -> list[str]:
        with np.errstate(all="ignore"):  # Other bytes, read as floats, can be anything.
            return [sentences([finding]) for finding in self._findings()]

    def _findings(self) -> Iterator[Finding]:
        file_map, excerpts = self._file_map, self._loudest.excerpts()
        if not excerpts or (samples := excerpts[0].samples).size < _LEAST_VALUES:
            return
        if (samples == samples[0]).all():
            yield Finding("no-signal", "no signal: every sample is the same")
        elif (types := retyped(excerpts[0], file_map)) and types[0][1]:
            yield from types[0][0].findings
        elif is_real(samples):
            yield REAL
        elif clipped := clipping(samples, "lower the receiver's gain"):
            yield clipped
        elif "sdrwsn:flowgraph" not in file_map.metadata.get("global", {}):
            yield from self._of_frames(samples)

    def _of_frames(self, samples: Array) -> Iterator[Finding]:
        """Only sdrwsn's own frames prove these: other signals may be anywhere, either way up."""
        file_map = self._file_map
        counts = likely_channels(samples) if file_map.container.startswith("raw") else []
        if counts and file_map.channels not in counts and _sight(regrouped(samples, counts[0])):
            finding = channels_finding(counts[0], file_map.channels)
            finding.remedy.pop("overrides")
            yield finding
        elif sighting := _sight(samples):
            centre, symbol_rate = sighting.band
            if sighting.mirrored:
                yield swap_finding(file_map)
            is_placed = file_map.frequency is not None or abs(centre) < _OFF_CENTRE * symbol_rate
            if file_map.sample_rate and not is_placed:
                rate_hz = file_map.sample_rate
                found = off_centre(roundest(centre * rate_hz, 1e-3 * symbol_rate * rate_hz), 0)
                yield Finding(
                    found.cause,
                    found.text,
                    advice=f"give replay --offset {found.remedy['offset_hz']:.12g}",
                )


def _sight(samples: Array) -> Sighting | None:
    tidy = Reading(samples).tidy
    return next((Lookout(Layout()).look(tidy, band) for band in bands(tidy)), None)
