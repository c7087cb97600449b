"""The faults of a direct-conversion front end and its converters. Full scale is 1 on I and Q."""

import cmath
import math
from dataclasses import dataclass

import numpy as np

from sdrwsn._types import Array


@dataclass(frozen=True)
class FrontEnd:
    iq_gain_db: float = 0.0
    iq_phase_deg: float = 0.0
    dc: complex = 0
    clip_level: float | None = None
    adc_bits: int | None = None
    carrier: float = 0.0
    """What the transmitter's oscillator adds to a burst."""
    ramp_samples: float = 0.0
    """How long its amplifier takes to reach full gain."""

    def transmit(self, samples: Array) -> Array:
        """One whole burst."""
        samples = self._imbalance(self._clip(samples))
        if self.carrier:
            samples = samples + np.complex64(self.carrier)
        if self.ramp_samples:
            gains = np.minimum(np.arange(len(samples)) / self.ramp_samples, 1)
            samples = samples * gains.astype(np.float32)
        return samples

    def receive(self, samples: Array) -> Array:
        samples = self._imbalance(samples)
        samples = self._clip(samples + np.complex64(self.dc) if self.dc else samples)
        if self.adc_bits is None:
            return samples
        levels = 2.0 ** (self.adc_bits - 1)
        codes = np.clip(np.rint(samples.view(np.float32) * levels), -levels, levels - 1)
        return (codes / levels + 0.0).view(np.complex64)  # A converter has no negative zero.

    def _imbalance(self, samples: Array) -> Array:
        """The Q arm has the extra gain, and is turned by the phase error."""
        if not self.iq_gain_db and not self.iq_phase_deg:
            return samples
        q_arm = 1j * cmath.rect(10 ** (self.iq_gain_db / 20), math.radians(self.iq_phase_deg))
        return samples.real + np.complex64(q_arm) * samples.imag

    def _clip(self, samples: Array) -> Array:
        if self.clip_level is None:
            return samples
        parts = np.clip(samples.view(np.float32), -self.clip_level, self.clip_level)
        return parts.view(np.complex64)
