"""Where the nodes stand, and the mean gains that follow: by distance, or as they were measured.

gain_db = -10 path_loss_exponent log10(distance / reference_distance_m)
gain_db = measured dBm - k7_reference_dbm
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from sdrwsn.config.k7 import k7_id, mean_rssi_dbm
from sdrwsn.config.schema import Tables
from sdrwsn.config.topology import Topology, selects

_REFERENCE_DISTANCE_M = 1.0
# With the usual snr_db of 10, the noise is then at -100 dBm, as in an 802.15.4 receiver.
_K7_REFERENCE_DBM = -90.0
_MOST_GAIN_DB = 60  # As for a link's own gain_db.
_LINKS_SHOWN = 3


class Site:
    """Nodes are transmitters and the destination's antennas."""

    def __init__(self, tables: Tables) -> None:
        self._tables, self._channel = tables, tables.channel
        self._topology = Topology(tables.network, overhearing=tables.channel.overhearing)
        self._nodes = (*self._topology.transmitters, *self._topology.antennas)
        self.positions_m: dict[str, tuple[float, ...]] = self._by_node("position_m")
        self._ids = {node: k7_id(given) for node, given in self._by_node("k7_id").items()}

    @property
    def places(self) -> dict[str, Any] | None:
        """The nodes' keys that the gains follow from, if there are any."""
        if self._channel.k7_rssi_dbm is not None:
            return self._ids
        by_distance = self._channel.path_loss_exponent
        return {node: list(at) for node, at in self.positions_m.items()} if by_distance else None

    def with_measurements(self) -> Tables:
        """With what `channel.k7` says of these nodes, so that nothing later needs the file."""
        channel = self._channel
        if not channel.k7:
            return self._tables
        means = mean_rssi_dbm(Path(channel.k7), self._ids, channel.k7_channel)
        return replace(self._tables, channel=replace(channel, k7_rssi_dbm=means))

    def gain_db(self, sender: str, listener: str) -> float:
        channel = self._channel
        if channel.k7_rssi_dbm is not None:
            heard = channel.k7_rssi_dbm.get(self._ids[sender], {})
            given = channel.k7_reference_dbm
            reference = _K7_REFERENCE_DBM if given is None else given
            return heard.get(self._ids[listener], -math.inf) - reference
        if not channel.path_loss_exponent:
            return 0.0
        ends = [(*self.positions_m[node], 0.0)[:3] for node in (sender, listener)]
        ratio = math.dist(*ends) / (channel.reference_distance_m or _REFERENCE_DISTANCE_M)
        return -10 * channel.path_loss_exponent * math.log10(ratio) if ratio else math.inf

    def advice(self) -> Iterator[str]:
        channel = self._channel
        if channel.k7_rssi_dbm is None:
            if self._ids or channel.k7_channel is not None or channel.k7_reference_dbm is not None:
                yield "k7_id and the other k7 keys are ignored, since channel.k7 names no file"
            if self.positions_m and channel.path_loss_exponent is None:
                yield (
                    "position_m changes no link until channel.path_loss_exponent is set; "
                    "set that to 0 if the positions are only to be drawn"
                )
        elif cut := [link for link in self._links() if self.gain_db(*link) == -math.inf]:
            shown = [f"{a} to {b} ({self._ids[a]} to {self._ids[b]})" for a, b in cut]
            more = ", ..." if len(cut) > _LINKS_SHOWN else ""
            yield (
                f"channel.k7 never heard {len(cut)} link(s), which are cut: "
                f"{', '.join(shown[:_LINKS_SHOWN])}{more}"
            )

    def problems(self) -> Iterator[str]:
        channel = self._channel
        if channel.k7_rssi_dbm is not None:
            if channel.path_loss_exponent:
                yield (
                    "channel.k7 and channel.path_loss_exponent both give the links' gains; "
                    "remove one, or set path_loss_exponent = 0"
                )
            yield from self._missing("channel.k7", "k7_id", self._ids)
            for sender, listener in self._links():
                if self._ids[sender] == self._ids[listener]:
                    yield f"{sender} and {listener} both have the k7_id {self._ids[sender]}"
        elif channel.path_loss_exponent:
            yield from self._missing("channel.path_loss_exponent", "position_m", self.positions_m)
            for sender, listener in self._links():
                if self.gain_db(sender, listener) > _MOST_GAIN_DB:
                    yield (
                        f"{sender} and {listener} stand so close that their link gains more than "
                        f"{_MOST_GAIN_DB} dB; move a position_m, or lower "
                        "channel.reference_distance_m"
                    )

    def _missing(self, needer: str, key: str, given: dict[str, Any]) -> Iterator[str]:
        for node in self._nodes:
            if node not in given:
                table = "destination" if node in self._topology.antennas else node
                yield f"{needer} needs a {key} for every node; set nodes.{table}.{key}"

    def _links(self) -> Iterator[tuple[str, str]]:
        topology = self._topology
        for sender in topology.transmitters.values():
            for group in topology.audiences(sender):
                yield from ((sender.name, n) for n in topology.groups[group] if n != sender.name)

    def _by_node(self, key: str) -> dict[str, Any]:
        """The table with the longest name wins."""
        layers = sorted(self._tables.nodes.items(), key=lambda item: len(item[0]))
        given = [
            (name, value) for name, keys in layers if (value := getattr(keys, key)) is not None
        ]
        return {n: value for n in self._nodes for name, value in given if selects(name, n)}
