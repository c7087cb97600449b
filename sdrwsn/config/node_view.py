"""All that a node may know of its network: what a user could fill in for real radios."""

import math
from collections.abc import Mapping
from functools import cached_property
from typing import Literal, cast

from msgspec.structs import replace

from sdrwsn.config.parts import BUILTIN_OPTIONS, ESTIMATOR, Parts
from sdrwsn.config.radio_spec import RadioSpec, resolve_radios
from sdrwsn.config.schema import ReceiverKeys, Tables
from sdrwsn.config.topology import DESTINATION, Topology
from sdrwsn.phy.layout import Layout
from sdrwsn.phy.pulse import Pulse
from sdrwsn.sync.slips import slip_limit

_DEFAULT_FREQUENCY_HZ = 915e6
_BEACON_SYMBOLS = 64
_LEAST_GUARD_SYMBOLS = 16


class NodeView:
    """Get one from `Derived.view`, which gives it no `[channel]` and no imposed fault."""

    def __init__(self, tables: Tables) -> None:
        self._tables = tables
        self.network, self.receiver = tables.network, tables.receiver
        self.sample_rate_hz = tables.radio.sample_rate_hz
        self.start_delay_s = tables.radio.start_delay_s
        self.given_frequency_hz = tables.radio.frequency_hz
        self.payload_files = tables.payload.files
        self.repair = tables.payload.repair
        self.message_inputs = tables.payload.messages_from
        self.topology = Topology(tables.network)

    @cached_property
    def layout(self) -> Layout:
        network, frame = self.network, self._tables.frame
        largest_group = max((network.sources, *network.relays))
        return Layout(
            num_sources=network.sources,
            relay_groups=network.relays,
            num_antennas=network.destinations,
            symbols=frame.symbols,
            training=frame.training,
            preamble=frame.preamble,
            pilots=max(32, 4 * largest_group) if frame.pilots == "auto" else frame.pilots,
            guard=self._automatic_guard() if frame.guard == "auto" else frame.guard,
            beacon=_BEACON_SYMBOLS if network.sync == "beacon" else 0,
            relay_delay_cycles=network.relay_delay_cycles,
            pulse=Pulse(frame.samples_per_symbol, frame.rolloff),
            coded=frame.code == "convolutional",
            modulation=frame.modulation,
        )

    def _automatic_guard(self) -> int:
        """Room for each relay's latency to go uncorrected, and each hop's delay to vary."""
        senders, num_groups = self.topology.transmitters, len(self.network.relays)
        latency = max(self.radios[name].max_latency_samples for name in senders)
        step = self._tables.frame.samples_per_symbol
        guard = _LEAST_GUARD_SYMBOLS + math.ceil(max(1, num_groups) * latency / step)
        if self.network.sync != "burst":
            return guard
        jitter_s = max(self.radios[name].jitter_s for name in senders)
        return guard + math.ceil(max(2, 1 + num_groups) * jitter_s * self.symbol_rate_hz)

    @cached_property
    def parts(self) -> Parts:
        return Parts(self._tables, self.topology)

    @property
    def estimator_keys(self) -> ReceiverKeys:
        """`[receiver]`, with a built-in estimator's `estimator_options` winning."""
        keys = self.receiver
        names = BUILTIN_OPTIONS[ESTIMATOR] if self.parts.estimator.is_builtin else ()
        options = {name: value for name, value in keys.estimator_options.items() if name in names}
        return replace(keys, **options)

    @cached_property
    def radios(self) -> Mapping[str, RadioSpec]:
        """Each transmitter's and destination antenna's radio."""
        return resolve_radios(self._tables, self.topology, RadioSpec)

    def radio_of(self, name: str) -> RadioSpec:
        """As `radios`, and for the destination as a whole too."""
        return self.radios[self.topology.antennas[0] if name == DESTINATION else name]

    @property
    def uses_emulator(self) -> bool:
        return all(spec.needs_emulator for spec in self.radios.values())

    @property
    def waits_for_host(self) -> bool:
        """Whether the whole network is on virtual time."""
        return self.uses_emulator and not any(spec.on_wall_clock for spec in self.radios.values())

    @property
    def frequency_hz(self) -> float:
        return self.given_frequency_hz or _DEFAULT_FREQUENCY_HZ

    @property
    def symbol_rate_hz(self) -> float:
        return self.sample_rate_hz / self._tables.frame.samples_per_symbol

    @cached_property
    def max_clock_error(self) -> float:
        """The most by which two radios' clocks can differ, as a fraction."""
        if self.network.sync == "shared":
            return 0.0
        return 1e-6 * sum(sorted(spec.worst_ppm for spec in self.radios.values())[-2:])

    @property
    def max_cfo(self) -> float:
        """How far receivers search, in cycles per symbol."""
        return cast(float, self.receiver.max_cfo)

    @property
    def tx_level_dbfs(self) -> float:
        return cast(float, self._tables.radio.tx_level_dbfs)

    @cached_property
    def amplitude(self) -> float:
        """What unit-energy symbols are scaled by at a power of 0 dB, against a full scale of 1."""
        return 10 ** (self.tx_level_dbfs / 20) * math.sqrt(self._tables.frame.samples_per_symbol)

    @cached_property
    def tx_powers_db(self) -> dict[str, float]:
        """Each transmitter's. Under a budget, the nodes' own keys only weigh their shares."""
        own = {name: self.radios[name].tx_power_db for name in self.topology.transmitters}
        if (total_db := self.network.total_power_db) is None:
            return own
        excess_db = 10 * math.log10(sum(10 ** (db / 10) for db in own.values())) - total_db
        return {name: db - excess_db for name, db in own.items()}

    @property
    def total_power_db(self) -> float | None:
        """Of all the transmitters together. None if a relay's fixed gain leaves it open."""
        total = sum(10 ** (db / 10) for db in self.tx_powers_db.values())
        return None if self.fixed_gain_relays else round(10 * math.log10(total), 9) + 0.0

    def tx_amplitude(self, name: str) -> float:
        return self.amplitude * 10 ** (self.tx_powers_db[name] / 20)

    @property
    def sets_power(self) -> bool:
        return self.network.total_power_db is not None or any(self.tx_powers_db.values())

    def relay_gain(self, name: str) -> float | Literal["auto"] | None:
        """None unless `name` is a relay with the rule "amplify"."""
        if not self.topology.transmitters[name].hop:
            return None
        part = self.parts.relay(name)
        amplifies = part.is_builtin and part.given == "amplify"
        return part.options.get("gain", self.network.relay_gain) if amplifies else None

    @cached_property
    def decoding_relays(self) -> list[str]:
        relays = [name for name, hop, _ in self.topology.transmitters.values() if hop]
        parts = zip(relays, map(self.parts.relay, relays), strict=True)
        return [name for name, part in parts if part.is_builtin and part.given == "decode"]

    @property
    def at_decoding_relay(self) -> "NodeView":
        """A direct link to one antenna, with the same frames, and a receiver that a relay can run.

        A relay has neither the truth nor the destination's own classes, and a bound that is a
        number was chosen for more branches. Those keys go back to their defaults.
        """
        tables, layout, keys, usual = self._tables, self.layout, self.estimator_keys, ReceiverKeys()
        is_usable = self.parts.estimator.is_builtin and keys.estimator != "perfect"
        receiver = replace(
            keys,
            estimator=keys.estimator if is_usable else usual.estimator,
            detector=usual.detector,
            bound=keys.bound if isinstance(keys.bound, str) else usual.bound,
            estimator_options={},
            detector_options={},
        )
        return NodeView(
            replace(
                tables,
                network=replace(self.network, relays=(), destinations=1),
                frame=replace(tables.frame, pilots=layout.pilots, guard=layout.guard),
                receiver=receiver,
                nodes={},
            )
        )

    @cached_property
    def fixed_gain_relays(self) -> list[str]:
        """Their power follows what they hear. Any other node's is its `tx_powers_db`."""
        return [n for n in self.topology.transmitters if self.relay_gain(n) not in (None, "auto")]

    @property
    def phase_wander(self) -> float:
        """Phase noise along the longest path, in radians squared per symbol."""
        linewidth_hz = max(spec.linewidth_hz for spec in self.radios.values())
        return 2 * self.layout.num_hops * 2 * math.pi * linewidth_hz / self.symbol_rate_hz

    @property
    def lead_samples(self) -> int:
        """How far ahead of the samples it has been given every node hands over its bursts."""
        layout = self.layout
        relay_slack = layout.slot_samples if layout.relay_groups else 0
        return layout.relay_delay_cycles * layout.cycle_samples - relay_slack

    @property
    def max_slip_samples(self) -> int:
        """How far one destination radio's count may jump against another's."""
        if self.network.sync == "shared" or not self.network.separate_destinations:
            return 0
        return slip_limit(self.sample_rate_hz, self.lead_samples)

    @property
    def first_cycle(self) -> int:
        """The cycle in which the sources send their first frame."""
        warmup_cycles = self.network.warmup_cycles if self.network.sync == "beacon" else 0
        return self.network.relay_delay_cycles + warmup_cycles
