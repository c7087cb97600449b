"""Finding gains at which a radio hears itself well, with as little transmit gain as will do."""

import math
from enum import Enum
from typing import NamedTuple

from sdrwsn._errors import RunError
from sdrwsn.testbed.loopback import WANTED_DBFS, Hearing, Loopback

WANTED_SNR_DB = 30.0  # Past this, a radio's own distortion matters more than noise.
# A burst is found from about -5 dB, so several steps are heard before the wanted SNR is reached.
STEP_DB = 6.0
_ATTEMPTS = 3  # A busy host spoils a burst now and then; this many in a row is no accident.


class GainRange(NamedTuple):
    lowest_db: float
    highest_db: float

    def nearest(self, gain_db: float) -> float:
        return min(max(gain_db, self.lowest_db), self.highest_db)


class Stop(Enum):
    """Why the transmit gain was raised no further."""

    ENOUGH_SNR = "enough SNR"
    CLIPPING = "clipping"
    CEILING = "the ceiling"


class GainSearch:
    """Starts from the lowest gains. The transmit gain never leaves `tx_range`."""

    def __init__(self, loopback: Loopback, tx_range: GainRange, rx_range: GainRange) -> None:
        self._loopback, self._tx_range, self._rx_range = loopback, tx_range, rx_range
        self.tx_gain_db, self.rx_gain_db = tx_range.lowest_db, rx_range.lowest_db

    def run(self) -> Stop:
        self._raise_rx_gain()
        stop, hearing = self._raise_tx_gain()
        while hearing.clipped and self._back_off():
            hearing = self.send(1)
        if hearing.echoes and not hearing.clipped:
            change_db = WANTED_DBFS - hearing.level_dbfs
            self.rx_gain_db = self._rx_range.nearest(round(self.rx_gain_db + change_db))
        return stop

    def send(self, num_bursts: int) -> Hearing:
        """At the present gains. A burst that the driver dropped must not pass for a weak one."""
        self._loopback.device.change_gains(self.tx_gain_db, self.rx_gain_db)
        for _ in range(_ATTEMPTS):
            hearing = self._loopback.send(num_bursts)
            if hearing.is_complete or hearing.clipped or not hearing.faults:
                return hearing
        raise RunError(
            f"the driver spoilt {_ATTEMPTS} tries in a row, the last with {hearing.faults}; lower "
            "radio.sample_rate_hz, or free the host"
        )

    def _raise_rx_gain(self) -> None:
        """First, since it harms nothing: until a burst of the wanted SNR would be loud enough."""
        while self.rx_gain_db < self._rx_range.highest_db:
            hearing = self.send(0)
            room_db = WANTED_DBFS - WANTED_SNR_DB - hearing.noise_dbfs
            if room_db < 1 or hearing.clipped:
                return
            # Noise rises no faster than the gain, so this cannot overshoot.
            self.rx_gain_db = self._rx_range.nearest(self.rx_gain_db + math.floor(room_db))

    def _raise_tx_gain(self) -> tuple[Stop, Hearing]:
        while True:
            hearing = self.send(1)
            lacking_db = WANTED_SNR_DB - hearing.snr_db if hearing.echoes else math.inf
            if hearing.clipped:
                return Stop.CLIPPING, hearing
            if lacking_db <= 0:
                return Stop.ENOUGH_SNR, hearing
            if self.tx_gain_db >= self._tx_range.highest_db:
                return Stop.CEILING, hearing
            step_db = math.ceil(min(lacking_db, STEP_DB))
            self.tx_gain_db = self._tx_range.nearest(math.floor(self.tx_gain_db + step_db))

    def _back_off(self) -> bool:
        """Lowers a gain by a step. False if both are at the bottom."""
        if self.rx_gain_db > self._rx_range.lowest_db:
            self.rx_gain_db = self._rx_range.nearest(self.rx_gain_db - STEP_DB)
        elif self.tx_gain_db > self._tx_range.lowest_db:
            self.tx_gain_db = self._tx_range.nearest(self.tx_gain_db - STEP_DB)
        else:
            return False
        return True
