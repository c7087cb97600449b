"""A checked flowgraph, and the quantities that follow from its keys."""

import math
from functools import cached_property
from typing import Any

import msgspec

from sdrwsn.config.links import LinkSpec, resolve_links
from sdrwsn.config.parts import BUILTIN_OPTIONS, ESTIMATOR, Parts
from sdrwsn.config.radio_spec import RadioSpec, resolve
from sdrwsn.config.schema import ReceiverKeys, Table, Tables
from sdrwsn.config.topology import DESTINATION, Topology, selects
from sdrwsn.phy.layout import Layout
from sdrwsn.phy.pulse import Pulse
from sdrwsn.plugins.pickling import PicklesByValue
from sdrwsn.sync.slips import slip_limit

_DEFAULT_FREQUENCY_HZ = 915e6
_BEACON_SYMBOLS = 64
# Even radios that are declared exact get a search: 5 ppm at 915 MHz and 500,000 symbols a second.
_LEAST_CFO_SEARCH = 0.01
# Room below the limiter for the peaks that fading gives a fixed-gain relay.
_STRONGEST_SIGNAL_DBFS = -18.0


class Flowgraph(PicklesByValue):
    """A network, its frames, its channel and its receiver. Make one with `load_flowgraph`.

    Each table is an attribute, as in `flowgraph.channel.snr_db`.
    """

    def __init__(self, tables: Tables, name: str) -> None:
        self._tables = tables
        self.name = name
        self.network = tables.network
        self.frame = tables.frame
        self.channel = tables.channel
        self.receiver = tables.receiver
        self.radio = tables.radio
        self.nodes = tables.nodes
        self.payload = tables.payload

    def to_dict(self) -> dict[str, Any]:
        """Every key with its value, defaults included. `load_flowgraph` takes it back."""
        return _as_document(self._tables)

    @cached_property
    def layout(self) -> Layout:
        network, frame = self.network, self.frame
        guard = 16
        if network.sync == "burst":  # Room for each hop's delay to vary, either way.
            derived = Derived(self)
            jitter_s = max(derived.radios[name].jitter_s for name in derived.topology.transmitters)
            symbol_rate = self.radio.sample_rate_hz / frame.samples_per_symbol
            guard += math.ceil(max(2, 1 + len(network.relays)) * jitter_s * symbol_rate)
        largest_group = max((network.sources, *network.relays))
        return Layout(
            num_sources=network.sources,
            relay_groups=network.relays,
            num_antennas=network.destinations,
            symbols=frame.symbols,
            training=frame.training,
            preamble=frame.preamble,
            pilots=max(32, 4 * largest_group) if frame.pilots == "auto" else frame.pilots,
            guard=guard if frame.guard == "auto" else frame.guard,
            beacon=_BEACON_SYMBOLS if network.sync == "beacon" else 0,
            relay_delay_cycles=network.relay_delay_cycles,
            pulse=Pulse(frame.samples_per_symbol, frame.rolloff),
            coded=frame.code == "convolutional",
        )

    @property
    def _block_arguments(self) -> dict[str, Any]:
        """For blocks that are given this in place of its layout."""
        derived = Derived(self)
        return {
            "max_cfo": derived.max_cfo,
            "on_grid": self.network.sync != "burst",
            "separate_radios": self.network.separate_destinations,
            "clock_per_cfo": derived.symbol_rate_hz / derived.frequency_hz,
            "max_clock_error": derived.max_clock_error,
            "max_slip_samples": derived.max_slip_samples,
            "remove_tones": self.receiver.remove_tones,
        }

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Flowgraph) and self._tables == other._tables

    def __repr__(self) -> str:
        sizes = (self.network.sources, *self.network.relays, self.network.destinations)
        return f"<Flowgraph {self.name!r}: {'-'.join(map(str, sizes))}, {self.network.sync} sync>"


def _as_document(value: Any) -> Any:
    if isinstance(value, Table):
        value = dict(
            zip(value.__struct_encode_fields__, msgspec.structs.astuple(value), strict=True)
        )
    if isinstance(value, dict):
        return {key: _as_document(item) for key, item in value.items()}
    return [_as_document(item) for item in value] if type(value) in (list, tuple) else value


class Derived:
    """What nodes and emulator work out from a flowgraph, kept apart from its public surface."""

    def __init__(self, flowgraph: Flowgraph) -> None:
        self.flowgraph = flowgraph
        self.topology = Topology(flowgraph.network)

    @cached_property
    def parts(self) -> Parts:
        return Parts(self.flowgraph._tables, self.topology)

    @property
    def estimator_keys(self) -> ReceiverKeys:
        """`[receiver]`, with a built-in estimator's `estimator_options` winning."""
        keys = self.flowgraph.receiver
        names = BUILTIN_OPTIONS[ESTIMATOR] if self.parts.estimator.is_builtin else ()
        options = {name: value for name, value in keys.estimator_options.items() if name in names}
        return msgspec.structs.replace(keys, **options)

    @cached_property
    def radios(self) -> dict[str, RadioSpec]:
        """Each transmitter's and destination antenna's radio. Narrower names win."""
        overrides = sorted(self.flowgraph.nodes.items(), key=lambda item: len(item[0]))
        return {
            name: resolve([self.flowgraph.radio, *(k for s, k in overrides if selects(s, name))])
            for name in (*self.topology.transmitters, *self.topology.antennas)
        }

    def radio_of(self, name: str) -> RadioSpec:
        """As `radios`, and for the destination as a whole too."""
        return self.radios[self.topology.antennas[0] if name == DESTINATION else name]

    @property
    def uses_emulator(self) -> bool:
        return all(spec.needs_emulator for spec in self.radios.values())

    @property
    def frequency_hz(self) -> float:
        return self.flowgraph.radio.frequency_hz or _DEFAULT_FREQUENCY_HZ

    @cached_property
    def links(self) -> dict[tuple[str, str], LinkSpec]:
        """By sender and listener."""
        flowgraph = self.flowgraph
        return resolve_links(flowgraph.channel, self.topology, flowgraph.radio.sample_rate_hz)

    @property
    def symbol_rate_hz(self) -> float:
        return self.flowgraph.radio.sample_rate_hz / self.flowgraph.frame.samples_per_symbol

    @property
    def noise_variance(self) -> float:
        """Per symbol, against a source's unit energy."""
        return 10 ** (-self.flowgraph.channel.snr_db / 10)

    @cached_property
    def max_clock_error(self) -> float:
        """The most by which two radios' clocks can differ, as a fraction."""
        if self.flowgraph.network.sync == "shared":
            return 0.0
        return 1e-6 * sum(sorted(spec.worst_ppm for spec in self.radios.values())[-2:])

    @property
    def needed_cfo(self) -> float:
        """The largest carrier offset that the keys allow, in cycles per symbol."""
        clocks = self.max_clock_error * self.frequency_hz / self.symbol_rate_hz
        return clocks + self.flowgraph.channel.source_cfo

    @property
    def max_cfo(self) -> float:
        """How far receivers search, in cycles per symbol."""
        given = self.flowgraph.receiver.max_cfo
        return max(self.needed_cfo, _LEAST_CFO_SEARCH) if given == "auto" else given

    @property
    def phase_wander(self) -> float:
        """Phase noise along the longest path, in radians squared per symbol."""
        linewidth_hz = max(spec.linewidth_hz for spec in self.radios.values())
        return 2 * self.flowgraph.layout.num_hops * 2 * math.pi * linewidth_hz / self.symbol_rate_hz

    @property
    def lead_samples(self) -> int:
        """How far ahead of the samples it has been given every node hands over its bursts."""
        layout = self.flowgraph.layout
        relay_slack = layout.slot_samples if layout.relay_groups else 0
        return layout.relay_delay_cycles * layout.cycle_samples - relay_slack

    @property
    def max_slip_samples(self) -> int:
        """How far one destination radio's count may jump against another's."""
        network = self.flowgraph.network
        if network.sync == "shared" or not network.separate_destinations:
            return 0
        return slip_limit(self.flowgraph.radio.sample_rate_hz, self.lead_samples)

    @property
    def first_cycle(self) -> int:
        """The cycle in which the sources send their first frame."""
        network = self.flowgraph.network
        return network.relay_delay_cycles + (
            network.warmup_cycles if network.sync == "beacon" else 0
        )

    def duration_samples(self, num_frames: int) -> int:
        """Long enough for the last frame to arrive by the longest path."""
        layout, sync = self.flowgraph.layout, self.flowgraph.network.sync
        cycles: float = self.first_cycle + num_frames
        if sync != "shared":
            cycles += 1 + max(spec.start_cycles for spec in self.radios.values())
        nominal = cycles * layout.cycle_samples + layout.pipeline_samples
        return math.ceil(nominal * (1 + self.max_clock_error))

    @cached_property
    def amplitude(self) -> float:
        """What a source's unit-energy symbols are scaled by, against a full scale of 1."""
        level_dbfs = self.flowgraph.radio.tx_level_dbfs
        if level_dbfs == "auto":
            level_dbfs = _STRONGEST_SIGNAL_DBFS - 10 * math.log10(self._strongest_power())
        return 10 ** (level_dbfs / 20) * math.sqrt(self.flowgraph.frame.samples_per_symbol)

    def _strongest_power(self) -> float:
        """The greatest mean power that any node sends or hears, against a source's."""
        topology, gain = self.topology, self.flowgraph.network.relay_gain
        noise = self.noise_variance * self.flowgraph.frame.samples_per_symbol
        sending = dict.fromkeys(topology.groups["source"], 1.0)
        strongest = 1.0
        for next_group in (*topology.hop_names[1:], None):
            relays = topology.groups[next_group] if next_group else ()
            heard = {
                listener: noise
                + sum(p * 10 ** (self.links[n, listener].gain_db / 10) for n, p in sending.items())
                for listener in (*relays, *topology.groups[DESTINATION])
            }
            sending = {name: 1.0 if gain == "auto" else heard[name] * gain**2 for name in relays}
            strongest = max(strongest, *heard.values(), *sending.values())
        return strongest
