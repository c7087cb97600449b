"""Pseudo-random values that are the same in every release and on every machine.

NumPy's generators may change between versions. Whatever a stored capture depends on (sequences,
the test pattern, emulated channels) therefore comes from SHAKE-128 of a label.
"""

import hashlib
import math
from collections.abc import Sequence

import numpy as np

from sdrwsn._types import Array


def draw_bytes(label: str, count: int) -> bytes:
    return hashlib.shake_128(f"sdrwsn/{label}".encode()).digest(count)


def draw_uniform(label: str, *shape: int) -> Array:
    """Uniform on the open interval (0, 1)."""
    return _uniform(draw_bytes(label, 4 * math.prod(shape))).reshape(shape)


def draw_complex_normals(labels: Sequence[str], count: int) -> Array:
    """A row of `count` CN(0, 1) values for each label, by the Box-Muller transform."""
    drawn = _uniform(b"".join(draw_bytes(label, 8 * count) for label in labels))
    radius, turns = drawn.reshape(-1, 2, count).transpose(1, 0, 2)
    return np.sqrt(-np.log(radius)) * np.exp(2j * np.pi * turns)


def _uniform(raw: bytes) -> Array:
    return (np.frombuffer(raw, "<u4") + 0.5) / 2**32


def noise_generator(label: str) -> np.random.Generator:
    """A fast generator for noise, which nothing stored needs to reproduce."""
    return np.random.Generator(np.random.SFC64(int.from_bytes(draw_bytes(label, 16), "little")))
