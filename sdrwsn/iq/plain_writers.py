"""Writing raw and WAV files, which hold one unbroken run of samples."""

import struct
from pathlib import Path

from sdrwsn._types import Array
from sdrwsn.iq.datatypes import Datatype
from sdrwsn.iq.wav_reader import AUXI_FREQUENCY_BYTE, FLOAT_TAG, PCM_TAG, SIZE_IN_DS64

WAV_SAMPLE_TYPES = ("u8", "i16_le", "i32_le", "f32_le", "f64_le")
MAX_WAV_FIELD = 0xFFFFFFFF

_AUXI_BYTES = 164
_RF64_FROM_BYTES = MAX_WAV_FIELD - (1 << 16)  # RIFF's size counts the header too.


class RawWriter:
    """Counts `samples` and `clipped` values as SigmfWriter does."""

    def __init__(self, path: Path, datatype: Datatype) -> None:
        self.samples = self.clipped = 0
        self._datatype = datatype
        self._file = path.open("xb")

    def write(self, samples: Array) -> None:
        stored, clipped = self._datatype.encode(samples)
        self._file.write(stored)
        self.samples += len(samples)
        self.clipped += clipped

    def close(self) -> None:
        self._file.close()


class WavWriter(RawWriter):
    """Leaves room for RF64 if `expected_samples` need it. A frequency goes in an auxi chunk."""

    def __init__(
        self,
        path: Path,
        datatype: Datatype,
        *,
        channels: int,
        sample_rate: int,
        frequency: int | None,
        expected_samples: int,
    ) -> None:
        super().__init__(path, datatype)
        self._step_bytes = datatype.sample_bytes * channels
        self._may_be_rf64 = expected_samples * self._step_bytes >= _RF64_FROM_BYTES
        tag = FLOAT_TAG if datatype.kind == "f" else PCM_TAG
        byte_rate = sample_rate * self._step_bytes & MAX_WAV_FIELD
        fields = tag, channels * datatype.components, sample_rate, byte_rate, self._step_bytes
        self._description = _chunk(b"fmt ", struct.pack("<HHIIHH", *fields, datatype.bits))
        if frequency is not None:
            auxi = bytearray(_AUXI_BYTES)
            struct.pack_into("<II", auxi, AUXI_FREQUENCY_BYTE, frequency, sample_rate)
            self._description += _chunk(b"auxi", bytes(auxi))
        self._file.write(self._header())

    def close(self) -> None:
        with self._file:
            self._file.write(bytes(self.samples * self._step_bytes % 2))
            self._file.seek(0)
            self._file.write(self._header())

    def _header(self) -> bytes:
        data_bytes = self.samples * self._step_bytes
        riff_bytes = 4 + len(self._description) + 8 + data_bytes + data_bytes % 2
        magic, sizes = b"RIFF", b""
        if self._may_be_rf64 and data_bytes < _RF64_FROM_BYTES:  # As from a pipe that ended.
            sizes, riff_bytes = _chunk(b"JUNK", bytes(28)), riff_bytes + 36
        elif self._may_be_rf64:
            sizes = _chunk(
                b"ds64", struct.pack("<QQQI", riff_bytes + 36, data_bytes, self.samples, 0)
            )
            magic, riff_bytes, data_bytes = b"RF64", SIZE_IN_DS64, SIZE_IN_DS64
        opening = struct.pack("<4sI4s", magic, riff_bytes, b"WAVE")
        return opening + sizes + self._description + struct.pack("<4sI", b"data", data_bytes)


def _chunk(name: bytes, body: bytes) -> bytes:
    return struct.pack("<4sI", name, len(body)) + body
