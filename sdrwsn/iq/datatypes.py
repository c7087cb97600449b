"""How samples are stored: SigMF's 28 datatypes, and the few others that files hold."""

import re
from dataclasses import dataclass

import numpy as np

from sdrwsn._errors import InputError
from sdrwsn._types import Array

FORMAT_HINT = "pass --format cu8, cs8, cs16, cf32 or a SigMF datatype (datatype= in Python)"

_SIGMF_NAME = re.compile(r"([cr])(?:([iu])(8)(?:_[lb]e)?|(f32|f64|[iu]16|[iu]32)_([lb])e)")
_UHD_NAMES = {"sc8": "ci8", "sc16": "ci16", "fc32": "cf32", "fc64": "cf64"}


@dataclass(frozen=True, slots=True)
class Datatype:
    """Integers are scaled by 2^(bits-1), which is also the zero of unsigned ones."""

    is_complex: bool
    kind: str  # "f", "i" or "u"
    bits: int
    big_endian: bool = False
    padded: bool = False  # 24 bits, stored in the low three bytes of four.

    @property
    def name(self) -> str:
        order = "" if self.bits == 8 else "_be" if self.big_endian else "_le"
        return f"{'c' if self.is_complex else 'r'}{self.kind}{self.bits}{order}"

    @property
    def components(self) -> int:
        return 2 if self.is_complex else 1

    @property
    def sample_bytes(self) -> int:
        return self.components * (self.bits // 8 + self.padded)

    @property
    def stored_as(self) -> str:
        return f"{'>' if self.big_endian else '<'}{self.kind}{self.bits // 8 + self.padded}"

    def decode(self, stored: bytes, channels: int) -> Array:
        """Whole samples as a new complex64 array of shape (samples, channels)."""
        if self.bits == 24 and not self.padded:
            widened = np.zeros((len(stored) // 3, 4), np.uint8)
            widened[:, 1:] = np.frombuffer(stored, np.uint8).reshape(-1, 3)
            values: Array = widened.view("<i4").ravel() >> 8
        else:
            values = np.frombuffer(stored, self.stored_as)
        full_scale = 2.0 ** (self.bits - 1)
        if self.kind == "u":
            values = np.subtract(values, full_scale, dtype="f8" if self.bits == 32 else "f4")
        with np.errstate(over="ignore", invalid="ignore"):
            parts = values.astype(np.float32)
            if self.kind != "f":
                parts /= full_scale
            samples = parts.view(np.complex64) if self.is_complex else parts.astype(np.complex64)
        return samples.reshape(-1, channels)

    def encode(self, samples: Array) -> tuple[bytes, int]:
        """The stored form of `samples`, and how many I or Q values were beyond full scale.

        Integers are rounded and clipped, and NaN becomes zero. A real type keeps I alone.
        """
        with np.errstate(over="ignore", invalid="ignore"):
            parts = np.ascontiguousarray(samples, np.complex64).ravel().view(np.float32)
            if not self.is_complex:
                parts = parts[::2]
            if self.kind == "f":
                return parts.astype(self.stored_as, copy=False).tobytes(), 0
            clipped = parts.size - int(np.count_nonzero(np.abs(parts) <= 1))
            full_scale = 2.0 ** (self.bits - 1)
            levels = np.nan_to_num(np.rint(parts.astype(np.float64) * full_scale), copy=False)
        np.clip(levels, -full_scale, full_scale - 1, out=levels)
        if self.kind == "u":
            levels += full_scale
        return levels.astype(self.stored_as).tobytes(), clipped


def swapped(samples: Array) -> Array:
    """With I and Q exchanged."""
    exchanged = np.empty_like(samples)
    exchanged.real, exchanged.imag = samples.imag, samples.real
    return exchanged


def from_iiqq(samples: Array) -> Array:
    """What (samples, channels) holds, if each row was stored as every I and then every Q."""
    regrouped = np.empty_like(samples)
    regrouped.real, regrouped.imag = np.hsplit(np.ascontiguousarray(samples).view(np.float32), 2)
    return regrouped


def sigmf_datatype(name: object) -> Datatype | None:
    """The datatype that SigMF calls `name`, if there is one."""
    match = _SIGMF_NAME.fullmatch(name) if isinstance(name, str) else None
    if not match:
        return None
    field, byte_kind, _, wide, order = match.groups()
    if wide:
        return Datatype(field == "c", wide[0], int(wide[1:]), order == "b")
    return Datatype(field == "c", byte_kind, 8)


def common_datatype(name: str) -> Datatype | None:
    """Like `sigmf_datatype`, but also for short names such as cs16, taken as little-endian."""
    name = name.strip().lower()
    name = re.sub(r"^([cr])s", r"\1i", _UHD_NAMES.get(name, name))
    return sigmf_datatype(name) or sigmf_datatype(f"{name}_le")


def parse_datatype(name: object) -> Datatype:
    """The datatype that a user asks for."""
    datatype = common_datatype(name) if isinstance(name, str) else None
    if datatype is None:
        raise InputError(
            f"unknown datatype {name!r}; use cu8, cs8, cs16, cf32 or a SigMF name such as ri16_be"
        )
    return datatype
