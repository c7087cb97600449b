"""The facts about a recording, from one pass over its samples."""

import math
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from sdrwsn._errors import InputError
from sdrwsn._types import Array
from sdrwsn.iq.file_map import FileMap
from sdrwsn.iq.reader import RATE_HINT, IqFile
from sdrwsn.iq.sigmf_fields import Fields
from sdrwsn.iq.storage import warn

_CHUNK_VALUES = 1 << 17

Observer = Callable[[Array], None]


def summarise(
    file_map: FileMap,
    file: IqFile,
    observe: Observer | None = None,
    inspect: Observer | None = None,
) -> dict[str, Any]:
    """None stands for unknown. `observe` sees every chunk, with NaN and infinity set to zero.

    `inspect` sees them as they are stored.
    """
    if file.sample_rate is None:
        warn(f"{file_map.label}: its sample rate is unknown; {RATE_HINT}")
    levels = _levels(file_map.label, file, observe, inspect)  # First: it finds a pipe's length.
    steps = list(pairwise(file.segments))
    seconds = file.samples / file.sample_rate if file.samples and file.sample_rate else None
    return {
        "container": file_map.container,
        "sample_rate": file.sample_rate,
        "frequency": file.frequency,
        "channels": file.channels,
        "samples": file.samples or None,
        "seconds": seconds,
        "datatype": file.datatype,
        **levels,
        "inferred_from_name": list(file_map.inferred_from_name),
        "gaps": [
            {
                "at": later.file_start,
                "lost": later.stream_start - earlier.stream_start - earlier.count or None,
            }
            for earlier, later in steps
            if later.gap
        ],
        "retunes": [
            {"at": later.file_start, "frequency": later.frequency}
            for earlier, later in steps
            if later.frequency != earlier.frequency
        ],
        "annotations": len(
            Fields(file_map.label, "the metadata", file.metadata).items("annotations")
        ),
        "sha512_ok": checksums_match(file_map, file),
    }


def checksums_match(file_map: FileMap, file: IqFile) -> bool | None:
    """None where none is stored. A mismatch is also named in a warning."""
    try:
        file.verify()
    except InputError as mismatch:
        warn(str(mismatch))
        return False
    return True if file_map.checksums else None


def _levels(
    label: str, file: IqFile, observe: Observer | None, inspect: Observer | None
) -> dict[str, Any]:
    energy = peak_power = 0.0
    not_finite = 0
    has_samples = file.samples or file._is_pipe
    for samples in file.chunks(_CHUNK_VALUES // file.channels) if has_samples else ():
        if inspect:
            inspect(samples)
        finite = np.isfinite(samples)
        if not finite.all():
            not_finite += finite.size - int(np.count_nonzero(finite))
            samples[~finite] = 0
        power = np.square(samples.real, dtype=float) + np.square(samples.imag, dtype=float)
        energy, peak_power = energy + float(power.sum()), max(peak_power, float(power.max()))
        if observe:
            observe(samples)
    if not_finite:
        warn(
            f"{label}: {not_finite} samples are NaN or infinite and are left out of the power; "
            f"check that it really holds {file.datatype}"
        )
    counted = file.samples * file.channels - not_finite
    return {
        "mean_power": energy / counted if counted else None,
        "peak": math.sqrt(peak_power) if counted else None,
        "not_finite": not_finite,
    }
