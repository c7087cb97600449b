"""A node's model of the network's time and carrier, learnt from timing beacons."""

import math

import numpy as np

# How fast a clock's rate may wander, as variance per sample: about 0.01 ppm in a second at 1 MS/s.
_RATE_WANDER = 1e-22
# Fading moves the apparent time of a beacon, however strong it is.
_LEAST_TIME_VARIANCE = 0.03**2
_CFO_MEMORY = 0.95  # Averages some 20 beacons, since one gives only a noisy offset.


class NetworkClock:
    """Maps network time to local time, with a Kalman filter on the offset and its rate."""

    def __init__(self, network: float, local: float, variance: float, rate_limit: float) -> None:
        self._network = network
        self._state = np.array([local - network, 0.0])
        self._covariance = np.diag([variance + _LEAST_TIME_VARIANCE, rate_limit**2 / 3])
        self._cfo_weight = 0.0
        self.cfo = 0.0
        """The network's carrier as this node hears it, in cycles per symbol."""

    @property
    def rate(self) -> float:
        """Local samples per network sample."""
        return 1 + float(self._state[1])

    def to_local(self, network: float) -> float:
        return network + float(self._state[0] + self._state[1] * (network - self._network))

    def to_network(self, local: float) -> float:
        return self._network + (local - self.to_local(self._network)) / self.rate

    def observe_time(self, network: float, local: float, variance: float) -> None:
        span = network - self._network
        transition = np.array([[1, span], [0, 1]])
        process_noise = _RATE_WANDER * span * np.array([[span**2 / 3, span / 2], [span / 2, 1]])
        state, covariance = (
            transition @ self._state,
            transition @ self._covariance @ transition.T + process_noise,
        )
        gain = covariance[0] / (covariance[0, 0] + variance + _LEAST_TIME_VARIANCE)
        self._state = state + gain * (local - network - state[0])
        self._covariance = covariance - np.outer(gain, covariance[0])
        self._network = network

    def jump(self, samples: float) -> None:
        """The beacons now come this much later, at the same rate."""
        self._state[0] += samples

    def observe_cfo(self, cfo: float, snr: float) -> None:
        weight = math.sqrt(snr)
        self._cfo_weight = _CFO_MEMORY * self._cfo_weight + weight
        self.cfo += weight / self._cfo_weight * (cfo - self.cfo)
