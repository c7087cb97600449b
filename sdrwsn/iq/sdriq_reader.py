"""SDRangel's .sdriq: a header of 32 bytes, then I and Q in 16 bits, or in 24 of 32."""

import struct
import zlib
from dataclasses import replace

from sdrwsn._errors import InputError
from sdrwsn.iq.datatypes import Datatype
from sdrwsn.iq.file_map import (
    Dataset,
    FileMap,
    Overrides,
    chosen_datatype,
    valid_hertz,
    whole_samples,
)
from sdrwsn.iq.raw import unbroken_file_map
from sdrwsn.iq.storage import StoredFile, warn

# Rate, frequency, start time, bits, a filler of zero, and the CRC-32 of those.
_HEADER = struct.Struct("<IQQIII")
_DATATYPES = {16: Datatype(True, "i", 16), 24: Datatype(True, "i", 24, padded=True)}
_START_TIMES = range(10**9, 10**13)  # From 2001 on, in seconds or in milliseconds.


def is_sdriq(head: bytes) -> bool:
    """By its CRC; or, where that fails, by fields that could hardly be samples."""
    if len(head) < _HEADER.size:
        return False
    _, frequency, start_time, bits, filler, _ = _HEADER.unpack_from(head)
    is_plausible = bits in _DATATYPES and not filler and start_time in _START_TIMES
    return _crc_matches(head) or (is_plausible and bool(valid_hertz(frequency)))


def sdriq_file_map(file: StoredFile, overrides: Overrides) -> FileMap:
    head = file.head(_HEADER.size)
    if len(head) < _HEADER.size:
        raise InputError(f"{file.label}: its SDRangel header is cut off; fetch or make it again")
    sample_rate, frequency, _, bits, _, _ = _HEADER.unpack(head)
    stated = _DATATYPES.get(bits, overrides.datatype)
    if stated is None:
        raise InputError(
            f"{file.label}: its SDRangel header is damaged, giving samples of {bits} bits; "
            "pass --rate, and --format cs16 or cs32 to read what follows it"
        )
    if not _crc_matches(head):
        problem = f"{file.label}: its SDRangel header fails its CRC"
        if overrides.sample_rate is None:
            raise InputError(f"{problem}; pass --rate and --frequency to read what follows it")
        warn(f"{problem}, so its rate and frequency are ignored")
        frequency = 0
    if stated.padded and overrides.datatype == Datatype(True, "i", 32):
        overrides = replace(overrides, datatype=None)
    datatype = chosen_datatype(file.label, "SDRangel .sdriq", stated, overrides)
    dataset = Dataset(file, datatype, overrides.channels or 1, (0,), (_HEADER.size,))
    return unbroken_file_map(
        "SDRangel",
        dataset,
        whole_samples(file.label, file.size_bytes - _HEADER.size, dataset.step_bytes),
        overrides,
        sample_rate=valid_hertz(sample_rate),
        frequency=valid_hertz(frequency),
    )


def _crc_matches(head: bytes) -> bool:
    return zlib.crc32(head[: _HEADER.size - 4]) == _HEADER.unpack_from(head)[-1]
