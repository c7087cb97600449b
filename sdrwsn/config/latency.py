"""What the radios' latencies come to, once nodes have made up for them."""

from sdrwsn.config.faults import FaultyRadioSpec
from sdrwsn.config.flowgraph import Derived

_NEGLIGIBLE_SAMPLES = 0.05  # It leaves an error of -35 dB.


def common_latencies(derived: Derived) -> tuple[float, float] | None:
    """With a shared count: how late the sources are on the air, and then the destination's stamps.

    None if radios differ in those, or if a relay adds a delay of its own.
    """
    topology, radios = derived.topology, derived.radios
    senders = {name: radios[name] for name in topology.transmitters}
    sources = [senders.pop(name) for name in topology.groups["source"]]
    leaving = {spec.tx_latency_samples - _given_advance(spec) for spec in sources}
    stamped = {radios[name].rx_latency_samples for name in topology.antennas}
    unmeasured = [s for s in senders.values() if s.tx_advance_samples != "auto" or not s.leak_gain]
    left = max((abs(s.round_trip_samples - _given_advance(s)) for s in unmeasured), default=0)
    if len(leaving) > 1 or len(stamped) > 1 or left > _NEGLIGIBLE_SAMPLES:
        return None
    return leaving.pop(), stamped.pop()


def _given_advance(spec: FaultyRadioSpec) -> float:
    return 0.0 if spec.tx_advance_samples == "auto" else spec.tx_advance_samples
