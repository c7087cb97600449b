"""The tones that the receiver removed, in a user's units."""

import math
from collections.abc import Iterable

from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.topology import DESTINATION
from sdrwsn.scoring.result import ToneResult
from sdrwsn.sync.tones import Tone

# Single precision holds nothing further below a tone, and JSON holds no infinity.
_LEAST_OTHER_SHARE = 1e-15


def tone_results(tones: Iterable[tuple[int, Tone]], derived: Derived) -> list[ToneResult]:
    """`tones` has each after the index of its radio."""
    rate_hz = derived.flowgraph.radio.sample_rate_hz
    separate = derived.flowgraph.network.separate_destinations
    return [
        ToneResult(
            listener=derived.topology.antennas[radio] if separate else DESTINATION,
            offset_hz=tone.frequency * rate_hz,
            level_dbfs=10 * math.log10(tone.power),
            relative_db=-10 * math.log10(max(tone.other_energy / tone.energy, _LEAST_OTHER_SHARE)),
            seconds=tone.num_samples / rate_hz,
        )
        for radio, tone in tones
    ]
