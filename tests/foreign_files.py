"""Writers of other tools' recordings, from their published layouts."""

import struct
import zlib

import h5py
import numpy as np


def sdriq(levels, bits=16, rate=384_000, frequency=2_450_000_000):
    fields = struct.pack("<IQQII", rate, frequency, 1_650_000_000_123, bits, 0)
    stored = np.asarray(levels, "<i2" if bits == 16 else "<i4").tobytes()
    return fields + struct.pack("<I", zlib.crc32(fields)) + stored


def file_meta_header(data_bytes, seconds=0.0, rate=5e5, frequency=None, link=b"\x09"):
    """For complex floats. Before GNU Radio 3.9, `link` was that of a list, 7."""

    def dictionary(**entries):
        pairs = (
            link + b"\x07\x02" + struct.pack(">H", len(key)) + key.encode() + value
            for key, value in entries.items()
        )
        return b"".join(pairs) + b"\x06"

    extras = dictionary(rx_freq=struct.pack(">Bd", 4, frequency)) if frequency else dictionary()
    fields = dictionary(
        bytes=struct.pack(">BQ", 11, data_bytes),
        strt=struct.pack(">BQ", 11, 149 + len(extras)),
        cplx=b"\0",
        type=struct.pack(">Bi", 3, 5),
        size=struct.pack(">Bi", 3, 8),
        rx_time=struct.pack(">BIBQBd", 12, 2, 11, int(seconds), 4, seconds % 1),
        rx_rate=struct.pack(">Bd", 4, rate),
        version=struct.pack(">Bi", 3, 0),
    )
    return fields + extras


def file_meta(samples, stretch=30, **fields):
    starts = range(0, len(samples), stretch)
    parts = ((at, samples[at : at + stretch].astype("<c8").tobytes()) for at in starts)
    return b"".join(file_meta_header(len(part), at / 5e5, **fields) + part for at, part in parts)


def save_mat_7_3(path, variables):
    def save(group, values):
        for name, value in values.items():
            if isinstance(value, dict):
                save(group.create_group(name), value)
                continue
            stored = np.ascontiguousarray(np.atleast_2d(value).T)
            if stored.dtype.kind == "c":
                stored = stored.view([("real", stored.real.dtype), ("imag", stored.real.dtype)])
            group.create_dataset(name, data=stored, compression="gzip")

    with h5py.File(path, "w", userblock_size=512) as file:
        save(file, variables)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file, Platform: GLNXA64".ljust(124) + b"\0\x02IM")
