"""A checked flowgraph, and the quantities that follow from its keys."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Any

import msgspec
from msgspec.structs import replace

from sdrwsn.config.faults import FAULT_KEYS, FaultyRadioSpec
from sdrwsn.config.links import LinkSpec, resolve_links
from sdrwsn.config.node_view import NodeView
from sdrwsn.config.radio_spec import resolve_radios
from sdrwsn.config.schema import Channel, NodeKeys, Table, Tables
from sdrwsn.config.site import Site
from sdrwsn.config.topology import DESTINATION, Topology
from sdrwsn.phy.layout import Layout
from sdrwsn.plugins.pickling import PicklesByValue

# Even radios that are declared exact get a search: 5 ppm at 915 MHz and 500,000 symbols a second.
_LEAST_CFO_SEARCH = 0.01
# Room below the limiter for the peaks that fading gives a fixed-gain relay.
_STRONGEST_SIGNAL_DBFS = -18.0
# The level is the same for every seed, so it allows for shadowing that one link in 40 exceeds.
_SHADOWING_SIGMAS = 2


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
        return Derived(self).layout

    @property
    def _block_arguments(self) -> dict[str, Any]:
        """For blocks that are given this in place of its layout."""
        view = Derived(self).view
        return {
            "max_cfo": view.max_cfo,
            "on_grid": self.network.sync != "burst",
            "separate_radios": self.network.separate_destinations,
            "clock_per_cfo": view.symbol_rate_hz / view.frequency_hz,
            "max_clock_error": view.max_clock_error,
            "max_slip_samples": view.max_slip_samples,
            "silent_from": min(
                (view.topology.transmitters[name].hop for name in view.decoding_relays),
                default=None,
            ),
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


class Derived(NodeView):
    """What follows from a whole flowgraph, kept apart from its public surface.

    It is for the emulator, for scoring and for whatever starts a run. Nodes get its `view`.
    """

    def __init__(self, flowgraph: Flowgraph) -> None:
        super().__init__(flowgraph._tables)
        self.flowgraph = flowgraph
        self.topology = Topology(flowgraph.network, overhearing=flowgraph.channel.overhearing)

    @cached_property
    def view(self) -> NodeView:
        """With no `[channel]` and no imposed faults. What followed from them is a number there."""
        tables, no_faults = self._tables, dict.fromkeys(FAULT_KEYS)
        nodes = {name: replace(keys, **no_faults) for name, keys in tables.nodes.items()}
        for name, ppm in self._raised_ppm.items():
            nodes[name] = replace(nodes.get(name, NodeKeys()), ppm=ppm)
        radio = replace(tables.radio, tx_level_dbfs=self.tx_level_dbfs, **no_faults)
        receiver = replace(tables.receiver, max_cfo=self.max_cfo)
        return NodeView(
            replace(tables, channel=Channel(), radio=radio, receiver=receiver, nodes=nodes)
        )

    @property
    def resolved_keys(self) -> dict[str, float]:
        """The numbers that nodes are given in place of keys that look at the emulator's."""
        keys = {f"nodes.{name}.ppm": ppm for name, ppm in self._raised_ppm.items()}
        if self.receiver.max_cfo == "auto":
            keys["receiver.max_cfo"] = self.max_cfo
        if self.flowgraph.radio.tx_level_dbfs == "auto":
            keys["radio.tx_level_dbfs"] = self.tx_level_dbfs
        return keys

    @property
    def _raised_ppm(self) -> dict[str, float]:
        """An `exact_ppm` beyond a radio's `ppm` stands for a wider limit."""
        return {n: spec.worst_ppm for n, spec in self.radios.items() if spec.worst_ppm > spec.ppm}

    @cached_property
    def radios(self) -> Mapping[str, FaultyRadioSpec]:
        return resolve_radios(self._tables, self.topology, FaultyRadioSpec)

    @cached_property
    def links(self) -> dict[tuple[str, str], LinkSpec]:
        """By sender and listener."""
        return resolve_links(self.flowgraph.channel, self.topology, self.site, self.sample_rate_hz)

    @cached_property
    def site(self) -> Site:
        return Site(self._tables)

    @property
    def noise_variance(self) -> float:
        """Per symbol, against a source's unit energy."""
        return 10 ** (-self.flowgraph.channel.snr_db / 10)

    @property
    def needed_cfo(self) -> float:
        """The largest carrier offset that the keys allow, in cycles per symbol."""
        clocks = self.max_clock_error * self.frequency_hz / self.symbol_rate_hz
        return clocks + self.flowgraph.channel.source_cfo

    @property
    def max_cfo(self) -> float:
        given = self.receiver.max_cfo
        return max(self.needed_cfo, _LEAST_CFO_SEARCH) if given == "auto" else given

    @cached_property
    def tx_level_dbfs(self) -> float:
        if (given := self.flowgraph.radio.tx_level_dbfs) != "auto":
            return given
        return _STRONGEST_SIGNAL_DBFS - 10 * math.log10(self._strongest_power())

    def duration_samples(self, num_frames: int) -> int:
        """Long enough for the last frame to arrive by the longest path."""
        layout, sync = self.flowgraph.layout, self.flowgraph.network.sync
        cycles: float = self.first_cycle + num_frames
        if sync != "shared":
            cycles += 1 + max(spec.start_cycles for spec in self.radios.values())
        nominal = cycles * layout.cycle_samples + layout.pipeline_samples
        return math.ceil(nominal * (1 + self.max_clock_error))

    def _strongest_power(self) -> float:
        """The greatest mean power that any node sends or hears, against one of 0 dB."""
        topology = self.topology
        noise = self.noise_variance * self.flowgraph.frame.samples_per_symbol
        powers = {name: 10 ** (db / 10) for name, db in self.tx_powers_db.items()}
        lucky_db = _SHADOWING_SIGMAS * (self.flowgraph.channel.shadowing_db or 0)

        def link_power(sender: str, listener: str) -> float:
            return 10 ** ((self.links[sender, listener].gain_db + lucky_db) / 10)

        def sent(relay: str, heard: float) -> float:
            gain = self.relay_gain(relay) or self.network.relay_gain
            is_set = gain == "auto" or relay in self.decoding_relays
            return powers[relay] * (1 if is_set else heard * float(gain) ** 2)

        sending = {name: powers[name] for name in topology.groups["source"]}
        strongest = max(1.0, *powers.values())
        for next_group in (*topology.hop_names[1:], None):
            relays = topology.groups[next_group] if next_group else ()
            heard = {
                listener: noise + sum(p * link_power(n, listener) for n, p in sending.items())
                for listener in (*relays, *topology.groups[DESTINATION])
            }
            sending = {name: sent(name, heard[name]) for name in relays}
            strongest = max(strongest, *heard.values(), *sending.values())
        return strongest
