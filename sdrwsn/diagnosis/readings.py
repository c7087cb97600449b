"""Other ways to read a recording's bytes, and the one in which its frames show."""

import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sdrwsn._errors import InputError
from sdrwsn._types import Array
from sdrwsn.diagnosis.excerpts import Excerpt
from sdrwsn.diagnosis.findings import Finding, hertz
from sdrwsn.diagnosis.sighting import Lookout, Sighting
from sdrwsn.diagnosis.spectrum import Band, bands, bands_at, tidied
from sdrwsn.diagnosis.values import (
    clipped_share,
    hear_the_same,
    impropriety,
    is_real,
    likelier_datatypes,
    likely_channels,
    regrouped,
)
from sdrwsn.iq.datatypes import Datatype, from_iiqq, swapped
from sdrwsn.iq.file_map import FileMap
from sdrwsn.iq.ordering import reordered
from sdrwsn.iq.reader import IqFile

# Clipping this share of a Gaussian signal leaves distortion 20 dB below it.
_HARMFUL_CLIPPING = 0.05
_NEIGHBOURS_ALIKE = 0.25  # At two samples a symbol, successive ones have a correlation of 0.6.
_ABSURD, _HARMFUL_NAN = 1e18, 1e-4  # Its square overflows; and one in every few frames.
_ALIGNMENT_BYTES = 16  # The widest sample.

REAL = Finding(
    "real-samples",
    "the samples are real (mono): they have no Q of their own",
    advice="frames need both I and Q: record a stereo WAV, or a complex type",
)


@dataclass(eq=False)
class Reading:
    """Samples, and the findings that it takes to read the file so."""

    samples: Array
    findings: tuple[Finding, ...] = ()

    @cached_property
    def tidy(self) -> Array:
        return tidied(self.samples)

    def then(self, samples: Array, finding: Finding) -> "Reading":
        return Reading(samples, (*self.findings, finding))


def retyped(excerpt: Excerpt, file_map: FileMap) -> list[tuple[Reading, bool]]:
    """In each type that fits the bytes better, with whether it does so beyond doubt."""
    given, stored = file_map.datatype, _stored_bytes(excerpt, file_map)
    datatypes = likelier_datatypes(stored, given)
    if not given.is_complex and stored and given.bits != 24:
        datatypes.append((replace(given, is_complex=True), False))
    # A converter's few bits leave the lower half of each double zero, which fits singles as well.
    if (given.kind, given.bits) == ("f", 32) and stored and not excerpt.samples.real.any():
        datatypes.append((replace(given, bits=64), False))
    readings = []
    for datatype, is_sure in datatypes:
        whole = stored[: len(stored) // datatype.sample_bytes * datatype.sample_bytes]
        samples = regrouped(datatype.decode(whole, 1), file_map.channels)
        samples = swapped(samples) if file_map.datasets[0].swap_iq else samples
        readings.append((Reading(samples, (_type_finding(given, datatype),)), is_sure))
    return readings


def _stored_bytes(excerpt: Excerpt, file_map: FileMap) -> bytes:
    is_bytes = file_map.container.startswith(("raw", "SigMF", "WAV"))  # Unlike arrays, and text.
    if not is_bytes or len(file_map.datasets) != 1 or file_map.channel_order != "interleaved":
        return b""
    (dataset,), samples = file_map.datasets, excerpt.samples
    start, datatype = excerpt.time * dataset.step_bytes, dataset.datatype
    skipped = -start % _ALIGNMENT_BYTES
    # A pipe cannot be read again, nor gzip quickly, but these types come through decoding whole.
    if datatype.bits <= 16 or (datatype.kind, datatype.bits) == ("f", 32):
        return datatype.encode(swapped(samples) if dataset.swap_iq else samples)[0][skipped:]
    with suppress(OSError), dataset.file.open() as stream:
        stream.seek(dataset.run_bytes[0] + start + skipped)
        return (
            stream.read(len(samples) * dataset.step_bytes) if len(dataset.run_bytes) == 1 else b""
        )
    return b""


def _type_finding(given: Datatype, likely: Datatype) -> Finding:
    def short(datatype: Datatype) -> str:
        return datatype.name.removesuffix("_le").replace("i", "s", not datatype.big_endian)

    kind = {"i": "signed integers", "u": "unsigned integers", "f": "floats"}[likely.kind]
    order = "big-endian " if likely.big_endian else "little-endian " if given.big_endian else ""
    text = (
        f"the sample type is wrong: the file holds pairs of {likely.bits}-bit {order}{kind} "
        f"({short(likely)}), and was read as {short(given)}"
    )
    return Finding("sample-type", text, {"bits": likely.bits}, {"datatype": short(likely)})


def clipping(samples: Array, advice: str) -> Finding | None:
    share = clipped_share(samples)
    if share < _HARMFUL_CLIPPING:
        return None
    text = f"the signal is clipped: {share:.0%} of its samples are at the limit"
    return Finding("clipping", text, {"clipped_share": round(share, 3)}, advice=advice)


def not_numbers(samples: Array) -> Finding | None:
    """Where no other type fits the bytes either."""
    parts = np.ascontiguousarray(samples).view(np.float32)
    share = 1 - float(np.mean(np.abs(parts) < _ABSURD))
    if share < _HARMFUL_NAN:
        return None
    text = f"{share:.2%} of the values are NaN or absurdly large: the samples are damaged, or no IQ"
    return Finding("not-numbers", text, {"not_numbers_share": share})


def off_centre(offset_hz: float, given_hz: float) -> Finding:
    def place(hz: float) -> str:
        return f"{hertz(abs(hz))} {'above' if hz > 0 else 'below'}" if hz else "at"

    text = f"the signal is off centre: it lies {place(offset_hz)} the recording's centre"
    if given_hz:
        text = (
            f"the signal lies {place(offset_hz)} the recording's centre, and was looked for "
            f"{place(given_hz)} it"
        )
    return Finding("off-centre", text, {"offset_hz": offset_hz}, {"offset_hz": offset_hz})


def swap_finding(file_map: FileMap | None) -> Finding:
    text = "I and Q are swapped: the frames are there, with their spectrum mirrored"
    if file_map is None:
        return Finding("swapped-iq", text, advice="have the radio's driver exchange them")
    return Finding("swapped-iq", text, remedy={"swap_iq": not file_map.datasets[0].swap_iq})


def channels_finding(channels: int, given: int) -> Finding:
    held = "1 channel" if channels == 1 else f"{channels} interleaved channels"
    text = f"the channel count is wrong: the file holds {held}, and was read as {given}"
    remedy = {"channels": channels, "overrides": {"network.destinations": channels}}
    return Finding("channels", text, {"channels": channels}, remedy)


def _order_finding(order: str, given: str) -> Finding:
    how = {
        "planar": "each channel is stored whole, one after another",
        "iiqq": "every channel's I comes before their Qs",
        "interleaved": "the channels are interleaved",
    }
    text = f"the channel order is wrong: {how[order]}, and the file was read as {given}"
    return Finding("channel-order", text, remedy={"channel_order": order})


def in_other_order(excerpt: Excerpt, file_map: FileMap) -> Reading | None:
    """Planar for interleaved or the reverse, if the channels then hear the same bursts."""
    given, (first, *_) = file_map.channel_order, file_map.datasets
    order = "planar" if given == "interleaved" else "interleaved"
    # To go far into a compressed file takes as long as the replay did.
    if file_map.channels == 1 or first.file.size_bytes > max(first.file.disk_bytes, 1 << 28):
        return None
    if given == "planar":
        file_map = replace(file_map, datasets=(replace(first, channels=file_map.channels),))
    elif given == "iiqq":
        file_map = replace(file_map, datasets=(replace(first, iiqq=False),))
    start = excerpt.time * (file_map.channels if order == "planar" else 1) % file_map.samples
    with suppress(InputError):
        other = reordered(file_map, first.swap_iq, order)
        with IqFile(other) as file:
            samples = file.read(len(excerpt.samples), start)
        if hear_the_same(samples):
            return Reading(samples, (_order_finding(order, given),))
    return None


def as_one_real_stream(reading: Reading) -> Reading:
    """A real file read as complex gives alternate values to I and Q."""
    values = reading.samples.ravel().view("f4").astype("c8")
    return reading.then(regrouped(values, reading.samples.shape[1]), REAL)


def search(
    excerpt: Excerpt, stated: Band, lookout: Lookout, file_map: FileMap | None
) -> tuple[Reading, Sighting | None]:
    """The reading in which frames show, and where; or else the likeliest. Simpler ones go first."""
    given = Reading(excerpt.samples)
    types = retyped(excerpt, file_map) if file_map else []
    likeliest = types[0][0] if types and types[0][1] else given
    readings = [given, *(reading for reading, _ in types)]
    readings.sort(key=lambda reading: reading is not likeliest)
    counted, others = _regroupings(excerpt, likeliest, file_map) if file_map else ([], [])

    # A wrong sign, order or rate can leave a part of the match, so the clearest is taken.
    sighted = [
        (r, s) for r in [*readings, *others, *counted] if (s := lookout.look(r.tidy, stated))
    ]
    best = max((sighting.match for _, sighting in sighted), default=0.0)
    found = next((pair for pair in sighted if pair[1].match > 0.9 * best), None)
    # Antennas that are read as one stream hold the frames too, at a multiple of the rate. So a
    # regrouping that needs another rate as well must stand against that rate alone.
    is_doubtful = found and found[0] not in readings and _is_off_rate(found[1], stated)
    if found and math.isfinite(found[1].rate_tolerance) and not is_doubtful:
        return found
    is_complex = file_map is not None and file_map.datatype.is_complex
    if not found and is_complex and impropriety(likeliest.samples) > _NEIGHBOURS_ALIKE:
        real = as_one_real_stream(likeliest)
        if sighting := lookout.look(real.tidy, stated):
            return real, sighting
    tried = [found[0]] if found else [*counted[:1], *readings[:2]]
    for reading in [likeliest, *tried] if is_doubtful else tried:
        for band in _bands_to_try(reading.tidy, stated):
            sighting = lookout.look(reading.tidy, band)
            if sighting and sighting.match > 1.1 * best:
                return reading, sighting
    # One sample a symbol leaves neither a line nor a band's edges.
    return found or (likeliest, lookout.look(likeliest.tidy, Band(0.0, 1.0)))


def _is_off_rate(sighting: Sighting, stated: Band) -> bool:
    return abs(sighting.band.symbol_rate / stated.symbol_rate - 1) > sighting.rate_tolerance


def _regroupings(
    excerpt: Excerpt, reading: Reading, file_map: FileMap
) -> tuple[list[Reading], list[Reading]]:
    """With the counts of channels that the samples suggest; and in other orders, or as one."""
    samples, given = reading.samples, reading.samples.shape[1]
    if is_real(samples):  # Two antennas' I, taken as I and Q, would show a part of the match.
        return [], []

    def counted(channels: int) -> Reading:
        return reading.then(regrouped(samples, channels), channels_finding(channels, given))

    others = [other] if (other := in_other_order(excerpt, file_map)) else []
    if file_map.channel_order != "interleaved" or len(file_map.datasets) > 1:
        return [], others
    if given > 1:
        others += [
            counted(1),
            reading.then(from_iiqq(samples), _order_finding("iiqq", "interleaved")),
        ]
    counts = likely_channels(samples) if file_map.datatype.is_complex else []
    return [counted(channels) for channels in counts if given not in counts], others


def _bands_to_try(samples: Array, stated: Band) -> Iterator[Band]:
    yield from bands(samples)
    # A strong neighbour hides the line of the symbol rate, and so does the edge of the recording.
    for centre, symbol_rate in bands_at(samples, stated.symbol_rate):
        if abs(centre - stated.centre) > 0.1 * symbol_rate:
            yield Band(centre, symbol_rate)
            if abs(centre) + symbol_rate > 0.5:  # What is left of it seems to lie further in.
                yield Band(centre + math.copysign(0.28 * symbol_rate, centre), symbol_rate)
