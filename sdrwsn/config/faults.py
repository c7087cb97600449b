"""The faults that the emulator imposes on a radio. No node may know them."""

from dataclasses import dataclass, fields

from sdrwsn.config.radio_spec import RadioSpec

# A radio's own antenna is far nearer than any other. This much leaves its converter unclipped.
_LEAK_DB = 10.0
_NO_LEAK_DB = -200.0


@dataclass(frozen=True)
class FaultyRadioSpec(RadioSpec):
    """Every key of `NodeRadio`, filled in."""

    exact_ppm: float | None = None
    start_cycles: float = 1.0
    dc_dbfs: float | None = None
    iq_gain_db: float = 0.0
    iq_phase_deg: float = 0.0
    clip_dbfs: float | None = None
    adc_bits: int | None = None
    tx_carrier_dbfs: float | None = None
    tx_ramp_samples: float = 0.0
    tx_latency_samples: float = 0.0
    rx_latency_samples: float = 0.0
    leak_db: float | None = None
    losses_per_s: float = 0.0
    loss_samples: int = 1000
    off_cycles: tuple[int, int] = (0, 0)

    @property
    def worst_ppm(self) -> float:
        return max(self.ppm, abs(self.exact_ppm or 0))

    @property
    def round_trip_samples(self) -> float:
        return self.tx_latency_samples + self.rx_latency_samples

    @property
    def leak_gain(self) -> float:
        """From a radio's own antenna into its receiver. A radio with no latency is ideal."""
        usual_db = _LEAK_DB if self.round_trip_samples else _NO_LEAK_DB
        leak_db = usual_db if self.leak_db is None else self.leak_db
        return 10 ** (leak_db / 20) if self.profile.full_duplex and leak_db > _NO_LEAK_DB else 0.0


FAULT_KEYS = tuple(field.name for field in fields(FaultyRadioSpec)[len(fields(RadioSpec)) :])
