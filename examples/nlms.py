"""An estimator of your own: normalised least mean squares.

sdrwsn run fading --frames 100 --set receiver.estimator=examples/nlms.py:Nlms
"""

import numpy as np


class Nlms:
    def __init__(self, num_outputs, num_inputs, step=0.05):
        self.channel = np.zeros((num_outputs, num_inputs), complex)
        self.step = step

    def reset(self, channel):
        """A frame begins, and `channel` is the fit to its training."""
        self.channel = channel

    def update(self, sent, received):
        """`sent` is (n, num_inputs), and `received` (n, num_outputs), with white unit noise."""
        for s, r in zip(sent, received, strict=True):
            error = r - self.channel @ s
            self.channel += self.step * np.outer(error, s.conj()) / np.vdot(s, s).real
