"""Pseudo-random values that are the same in every release and on every machine.

NumPy's generators may change between versions. Whatever a stored capture depends on (sequences,
the test pattern, emulated channels) therefore comes from SHAKE-128 of a label.
"""

import hashlib
import math

import numpy as np

from sdrwsn._types import Array


def draw_bytes(label: str, count: int) -> bytes:
    return hashlib.shake_128(f"sdrwsn/{label}".encode()).digest(count)


def draw_uniform(label: str, *shape: int) -> Array:
    """Uniform on the open interval (0, 1)."""
    words = np.frombuffer(draw_bytes(label, 4 * math.prod(shape)), "<u4")
    return ((words + 0.5) / 2**32).reshape(shape)


def draw_complex_normal(label: str, *shape: int) -> Array:
    """CN(0, 1), by the Box-Muller transform."""
    radius, turns = draw_uniform(label, 2, *shape)
    return np.sqrt(-np.log(radius)) * np.exp(2j * np.pi * turns)


def noise_generator(label: str) -> np.random.Generator:
    """A fast generator for noise, which nothing stored needs to reproduce."""
    return np.random.Generator(np.random.SFC64(int.from_bytes(draw_bytes(label, 16), "little")))
