"""The nodes of a network, their names, and who hears whom."""

from typing import NamedTuple

from sdrwsn.config.schema import Network

DESTINATION = "destination"


class Transmitter(NamedTuple):
    name: str
    hop: int
    position: int
    """Its place in its group, from 0."""


class Topology:
    """Names count from 1: source-1, relay-2-3 (group 2), destination-1 (an antenna)."""

    def __init__(self, network: Network, *, overhearing: bool = False) -> None:
        sizes = (network.sources, *network.relays)
        self.hop_names = ("source", *(f"relay-{hop}" for hop in range(1, len(sizes))))
        self.groups = {
            group: tuple(f"{group}-{number}" for number in range(1, size + 1))
            for group, size in zip(
                (*self.hop_names, DESTINATION), (*sizes, network.destinations), strict=True
            )
        }
        self.transmitters = {
            name: Transmitter(name, hop, position)
            for hop, group in enumerate(self.hop_names)
            for position, name in enumerate(self.groups[group])
        }
        self.antennas = self.groups[DESTINATION]
        self._beacon, self._overhearing = network.sync == "beacon", overhearing

    @property
    def node_names(self) -> tuple[str, ...]:
        """Everything that has a radio; the destination's antennas count as one."""
        return (*self.transmitters, DESTINATION)

    @property
    def selectors(self) -> tuple[str, ...]:
        """Every name that picks out some nodes."""
        relays = ("relay",) if len(self.hop_names) > 1 else ()
        return (*relays, *self.groups, *self.transmitters, *self.antennas)

    def audiences(self, sender: Transmitter) -> tuple[str, ...]:
        """The groups that hear `sender`."""
        followers = self._beacon and sender.name == "source-1" and len(self.groups["source"]) > 1
        relays = self.hop_names[1:] if self._overhearing else self.hop_names[sender.hop + 1 :][:1]
        return (DESTINATION, *relays, *(("source",) if followers else ()))

    def num_channels(self, node: str) -> int:
        """How many streams `node` receives. A source that follows nobody needs only the time."""
        if node == DESTINATION:
            return len(self.antennas)
        if node in self.antennas:
            return 1
        _, hop, position = self.transmitters[node]
        return int(hop > 0 or (self._beacon and position > 0))


def selects(selector: str, name: str) -> bool:
    return name == selector or name.startswith(f"{selector}-")
