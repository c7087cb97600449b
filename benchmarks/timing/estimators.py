"""The 9x10 estimators, beside liquid-dsp, a NumPy loop and a C kernel."""

import ctypes
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

import sdrwsn
from sdrwsn._types import Array
from timing.figures import Figure, require, rounded
from timing.native import build, liquid_builds, pointer
from timing.race import Contender, best_rates, timed

_OUTPUTS, _INPUTS = 9, 10
_NUM_VECTORS = 50_000
_NOISE_RMS = 0.25
# This bound puts the update rate close under its limit, where the targets are hardest.
_BOUND, _MAX_UPDATE_RATE = 0.94, 0.1
_LMS_STEP = 0.1
_MAX_NMSE_DB = -15


class _Scene:
    def __init__(self) -> None:
        rng = np.random.default_rng(0)
        self._channel = rng.normal(0, 0.25 / 2**0.5, (_OUTPUTS, 2 * _INPUTS)).view(complex)
        noise = rng.normal(0, _NOISE_RMS / 2**0.5, (_NUM_VECTORS, 2 * _OUTPUTS)).view(complex)
        sent = rng.choice([-(0.5**0.5), 0.5**0.5], (_NUM_VECTORS, 2 * _INPUTS)).view(complex)
        self._sent = sent.astype(np.complex64)
        self._received = (sent @ self._channel.T + noise).astype(np.complex64)
        self._reference = self._plain_sm_nlms()
        self.update_rates: dict[str, float] = {}

    def ours(self, name: str, setting: float) -> float:
        estimator = getattr(sdrwsn, name)(_OUTPUTS, _INPUTS, setting, dtype=np.complex64)
        updated, seconds = timed(lambda: estimator.update(self._sent, self._received))
        self.update_rates[name] = rate = estimator.update_rate
        as_meant = rate == 1 if name in ("NLMS", "RLS") else rate <= _MAX_UPDATE_RATE
        require(as_meant, f"{name} has update rate {rate:.3f}")
        if name == "SMNLMS":
            self._check_against_reference(name, estimator.channel, updated)
        return self._checked_rate(name, estimator.channel, seconds)

    def numpy_loop(self) -> float:
        (estimate, _), seconds = timed(self._plain_sm_nlms)
        return self._checked_rate("the NumPy loop", estimate, seconds)

    def c_kernel(self, library: ctypes.CDLL) -> float:
        transposed = np.zeros((_INPUTS, _OUTPUTS), np.complex64)
        updated = np.zeros(_NUM_VECTORS, bool)
        arrays = [pointer(array) for array in (self._sent, self._received, transposed, updated)]
        _, seconds = timed(partial(library.sm_nlms, _NUM_VECTORS, ctypes.c_float(_BOUND), *arrays))
        self._check_against_reference("the C kernel", transposed.T, updated)
        return self._checked_rate("the C kernel", transposed.T, seconds)

    def liquid(self, library: ctypes.CDLL) -> float:
        estimate = np.zeros((_OUTPUTS, _INPUTS), np.complex64)
        arrays = [pointer(array) for array in (self._sent, self._received, estimate)]
        _, seconds = timed(partial(library.lms, _NUM_VECTORS, ctypes.c_float(_LMS_STEP), *arrays))
        return self._checked_rate("liquid-dsp", estimate, seconds)

    def _plain_sm_nlms(self) -> tuple[Array, Array]:
        h, updated = np.zeros((_OUTPUTS, _INPUTS), np.complex64), np.zeros(_NUM_VECTORS, bool)
        for n, (s, r) in enumerate(zip(self._sent, self._received, strict=True)):
            e = r - h @ s
            norm = np.vdot(e, e).real ** 0.5
            if norm > _BOUND:
                h += np.outer((1 - _BOUND / norm) / np.vdot(s, s).real * e, s.conj())
                updated[n] = True
        return h, updated

    def _check_against_reference(self, name: str, estimate: Array, updated: Array) -> None:
        expected, expected_updates = self._reference
        # Rounding may tip an error that lies on the bound.
        agrees = (
            np.allclose(estimate, expected, atol=1e-4) and np.sum(updated != expected_updates) < 3
        )
        require(agrees, f"{name} disagrees with the NumPy loop")

    def _checked_rate(self, name: str, estimate: Array, seconds: float) -> float:
        error = np.linalg.norm(estimate - self._channel) / np.linalg.norm(self._channel)
        require(20 * np.log10(error) < _MAX_NMSE_DB, f"{name} did not find the channel")
        return _NUM_VECTORS / seconds / 1e6


def measure(scratch: Path) -> Iterator[Figure]:
    scene, liquids = _Scene(), liquid_builds(scratch)
    kernel = build("sm_nlms.c", scratch / "sm_nlms.so", "-fno-math-errno")
    fast: dict[str, Contender] = {
        "SM-NLMS": partial(scene.ours, "SMNLMS", _BOUND),
        "C kernel": partial(scene.c_kernel, kernel),
        "NLMS": partial(scene.ours, "NLMS", _LMS_STEP),
        "BEACON": partial(scene.ours, "Beacon", _BOUND),
        "RLS": partial(scene.ours, "RLS", 0.998),
    }
    slow: dict[str, Contender] = {
        "NumPy loop": scene.numpy_loop,
        **{name: partial(scene.liquid, library) for name, library in liquids.items()},
    }
    rates: dict[str, float] = {}
    for _ in range(6):
        # A fast contender's round takes milliseconds, so it needs more to meet a quiet moment.
        for name, rate in (best_rates(fast, 30) | best_rates(slow, 1)).items():
            rates[name] = max(rate, rates.get(name, 0))
    liquid = max(liquids, key=rates.__getitem__)
    for ours, kind, peer, target in [
        ("SM-NLMS", "SMNLMS", liquid, 25),
        ("NLMS", "NLMS", liquid, None),
        ("SM-NLMS", "SMNLMS", "C kernel", 0.9),
        ("SM-NLMS", "SMNLMS", "NumPy loop", None),
        ("BEACON", "Beacon", "RLS", 3),
    ]:
        basis = f"{rounded(rates[ours])} and {rounded(rates[peer])} million vectors/s"
        basis += f", update rate {scene.update_rates[kind]:.3f}"
        yield Figure(f"{ours} / {peer}", basis, rates[ours] / rates[peer], "times", target=target)
