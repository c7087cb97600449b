"""The keys of a flowgraph file, with their defaults and limits. See docs/flowgraphs.md."""

from typing import Annotated, Any, Literal

from msgspec import Meta, Struct

Auto = Literal["auto"]
PartName = Any
"""A built-in name, a class's name, or from Python a class or an instance. `rules` checks it."""
Blocks = Annotated[tuple[dict[str, Any], ...], Meta(max_length=64)]
# Each tap is a fading of its own to draw. The longest of 3GPP's delay lines has 24.
_MAX_TAPS = 32
MAX_REPAIR = 10  # It mends a link that loses four frames in five. A worse one needs another cure.
Decibels = Annotated[float, Meta(ge=-100, le=100)]
Delays = Annotated[tuple[Annotated[float, Meta(ge=0)], ...], Meta(max_length=_MAX_TAPS)]
Powers = Annotated[tuple[Decibels, ...], Meta(max_length=_MAX_TAPS)]
ProfileName = Literal["none", "epa", "eva", "etu"]
Position = Annotated[
    tuple[Annotated[float, Meta(ge=-1e7, le=1e7)], ...], Meta(min_length=2, max_length=3)
]
Dbm = Annotated[float, Meta(ge=-200, le=30)]
MAX_CFO = 0.15
MIN_ADVANCE_SAMPLES, MAX_ADVANCE_SAMPLES = -1000, 2000
Advance = Annotated[float, Meta(ge=MIN_ADVANCE_SAMPLES, le=MAX_ADVANCE_SAMPLES)]


class Table(Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    pass


class Network(Table, frozen=True):
    sources: Annotated[int, Meta(ge=1, le=16)] = 1
    relays: Annotated[tuple[Annotated[int, Meta(ge=1, le=64)], ...], Meta(max_length=7)] = ()
    destinations: Annotated[int, Meta(ge=1, le=16)] = 1
    relay_gain: Annotated[float, Meta(ge=0.001, le=1000)] | Auto = 1.0
    sync: Literal["shared", "beacon", "burst"] = "shared"
    relay_delay_cycles: Annotated[int, Meta(ge=1, le=64)] = 4
    warmup_cycles: Annotated[int, Meta(ge=1, le=10_000)] = 12
    separate_destinations: bool = False
    relay: PartName = "amplify"
    relay_options: dict[str, Any] = {}
    total_power_db: Decibels | None = None


class Frame(Table, frozen=True):
    symbols: Annotated[int, Meta(ge=52, le=65_536)] = 1000
    training: Annotated[int, Meta(ge=4, le=4096)] = 100
    preamble: Annotated[int, Meta(ge=16, le=1024)] = 32
    pilots: Annotated[int, Meta(ge=16, le=1024)] | Auto = "auto"
    guard: Annotated[int, Meta(ge=8, le=2_000_000)] | Auto = "auto"
    samples_per_symbol: Annotated[int, Meta(ge=2, le=16)] = 2
    rolloff: Annotated[float, Meta(ge=0.1, le=1)] = 0.35
    code: Literal["none", "convolutional"] = "none"
    modulation: Literal["bpsk", "qpsk", "8psk", "16qam"] = "qpsk"


class Link(Table, frozen=True, rename={"sender": "from", "listener": "to"}):
    sender: str
    listener: str
    gain_db: Annotated[float, Meta(ge=-200, le=60)] | None = None
    delay_samples: Annotated[float, Meta(ge=0, le=400)] | None = None
    delays_s: Delays | None = None
    powers_db: Powers | None = None
    profile: ProfileName | None = None
    rician_k_db: Decibels | None = None


class Interferer(Table, frozen=True, kw_only=True, rename={"listener": "to"}):
    listener: str = "destination"
    power_db: Annotated[float, Meta(ge=-100, le=60)] = 0.0
    on_cycles: tuple[Annotated[int, Meta(ge=0)], Annotated[int, Meta(ge=0)]] | None = None


class ToneKeys(Interferer, frozen=True, kw_only=True):
    offset_hz: Annotated[float, Meta(ge=-5e8, le=5e8)]
    drift_hz_per_s: Annotated[float, Meta(ge=-1e6, le=1e6)] = 0.0


class NoiseBurstKeys(Interferer, frozen=True, kw_only=True):
    duration_s: Annotated[float, Meta(ge=1e-9, le=3600)]
    interval_s: Annotated[float, Meta(ge=1e-7, le=3600)]


class Channel(Table, frozen=True):
    snr_db: Annotated[float, Meta(ge=-30, le=100)] = 10.0
    fading: Literal["block", "clarke", "none", "trace"] = "block"
    doppler: Annotated[float, Meta(ge=0, le=0.01)] = 0.0
    source_cfo: Annotated[float, Meta(ge=0, le=0.1)] = 0.0
    max_delay_samples: Annotated[float, Meta(ge=0, le=400)] = 0.0
    multipath_db: Annotated[float, Meta(ge=-100, le=0)] | None = None
    delays_s: Delays | None = None
    powers_db: Powers | None = None
    profile: ProfileName | None = None
    rician_k_db: Decibels | None = None
    overhearing: bool = False
    path_loss_exponent: Annotated[float, Meta(ge=0, le=10)] | None = None
    reference_distance_m: Annotated[float, Meta(ge=1e-3, le=1e7)] | None = None
    shadowing_db: Annotated[float, Meta(ge=0, le=20)] | None = None
    k7: str | None = None
    k7_channel: Annotated[int, Meta(ge=0)] | None = None
    k7_reference_dbm: Dbm | None = None
    k7_rssi_dbm: dict[str, dict[str, Dbm]] | None = None
    trace: str | None = None
    trace_rate_hz: Annotated[float, Meta(ge=1e-6, le=1e6)] | None = None
    normalise_trace: bool = False
    trace_from: str = "source"
    trace_to: str = "destination"
    links: Annotated[tuple[Link, ...], Meta(max_length=4096)] = ()
    tones: Annotated[tuple[ToneKeys, ...], Meta(max_length=16)] = ()
    noise_bursts: Annotated[tuple[NoiseBurstKeys, ...], Meta(max_length=16)] = ()


class ReceiverKeys(Table, frozen=True):
    estimator: PartName = "beacon"
    detector: PartName = "mmse"
    passes: Literal[1, 2] = 1
    bound: Annotated[float, Meta(ge=0, le=1e6)] | Literal["auto", "varying"] = "auto"
    noise_probability: Annotated[float, Meta(ge=1e-9, le=0.999)] = 0.003
    alpha: Annotated[float, Meta(ge=0, le=1000)] = 1.5
    beta: Annotated[float, Meta(ge=0, le=1)] = 0.01
    step: Annotated[float, Meta(ge=1e-6, le=1)] = 0.02
    forgetting: Annotated[float, Meta(ge=0.5, le=1)] = 0.995
    max_cfo: Annotated[float, Meta(ge=0, le=MAX_CFO)] | Auto = "auto"
    taps: Annotated[int, Meta(ge=1, le=49)] | Auto = "auto"
    start: Literal["fit", "zero"] = "fit"
    remove_tones: bool = True
    outage_sinr_db: Decibels = 10.0
    estimator_options: dict[str, Any] = {}
    detector_options: dict[str, Any] = {}


class NodeRadio(Table, frozen=True):
    """One node's radio. A key left unset falls back to `[radio]`, and then to the preset."""

    device: str | None = None
    tx_power_db: Decibels | None = None
    tx_gain_db: Annotated[float, Meta(ge=-100, le=100)] | None = None
    rx_gain_db: Annotated[float, Meta(ge=-100, le=130)] | None = None
    tx_antenna: str | None = None
    rx_antenna: str | None = None
    tuning_offset_hz: Annotated[float, Meta(ge=-1e9, le=1e9)] | None = None
    clock_source: str | None = None
    time_source: str | None = None
    tx_advance_samples: Advance | Auto | None = None
    preset: Literal["ideal", "usrp", "lime", "bladerf", "pluto", "hackrf", "rtl"] | None = None
    ppm: Annotated[float, Meta(ge=0, le=200)] | None = None
    exact_ppm: Annotated[float, Meta(ge=-200, le=200)] | None = None
    start_cycles: Annotated[float, Meta(ge=0, le=1000)] | None = None
    jitter_s: Annotated[float, Meta(ge=0, le=1)] | None = None
    linewidth_hz: Annotated[float, Meta(ge=0, le=1000)] | None = None
    max_latency_samples: Annotated[float, Meta(ge=0, le=2000)] | None = None
    dc_dbfs: Annotated[float, Meta(ge=-200, le=0)] | None = None
    iq_gain_db: Annotated[float, Meta(ge=-6, le=6)] | None = None
    iq_phase_deg: Annotated[float, Meta(ge=-30, le=30)] | None = None
    clip_dbfs: Annotated[float, Meta(ge=-100, le=0)] | None = None
    adc_bits: Annotated[int, Meta(ge=2, le=24)] | None = None
    tx_carrier_dbfs: Annotated[float, Meta(ge=-200, le=0)] | None = None
    tx_ramp_samples: Annotated[float, Meta(ge=0, le=10_000)] | None = None
    tx_latency_samples: Annotated[float, Meta(ge=0, le=1000)] | None = None
    rx_latency_samples: Annotated[float, Meta(ge=0, le=1000)] | None = None
    leak_db: Annotated[float, Meta(ge=-200, le=60)] | None = None
    losses_per_s: Annotated[float, Meta(ge=0, le=1000)] | None = None
    loss_samples: Annotated[int, Meta(ge=1, le=10_000_000)] | None = None
    off_cycles: tuple[Annotated[int, Meta(ge=0)], Annotated[int, Meta(ge=0)]] | None = None


class NodeKeys(NodeRadio, frozen=True):
    relay: PartName = None
    relay_options: dict[str, Any] | None = None
    rx_blocks: Blocks | None = None
    tx_blocks: Blocks | None = None
    position_m: Position | None = None
    k7_id: Annotated[int, Meta(ge=0)] | str | None = None


class RadioKeys(NodeRadio, frozen=True):
    sample_rate_hz: Annotated[float, Meta(ge=1e3, le=1e9)] = 1e6
    frequency_hz: Annotated[float, Meta(ge=1e5, le=1e11)] | None = None
    start_delay_s: Annotated[float, Meta(ge=0, le=600)] = 15.0
    tx_level_dbfs: Annotated[float, Meta(ge=-150, le=-3)] | Auto = "auto"


class Payload(Table, frozen=True):
    files: Annotated[tuple[str, ...], Meta(max_length=16)] = ()
    repair: Annotated[float, Meta(ge=0, le=MAX_REPAIR)] | None = None
    messages_from: dict[str, str] = {}
    messages_to: str | None = None


class Tables(Table, frozen=True):
    version: Literal[1] = 1
    network: Network = Network()
    frame: Frame = Frame()
    channel: Channel = Channel()
    receiver: ReceiverKeys = ReceiverKeys()
    radio: RadioKeys = RadioKeys()
    nodes: dict[str, NodeKeys] = {}
    payload: Payload = Payload()
