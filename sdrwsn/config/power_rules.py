"""The rules of `tx_power_db` and `network.total_power_db`."""

import math
from collections.abc import Iterator

from sdrwsn.config.flowgraph import Derived, Flowgraph
from sdrwsn.config.topology import DESTINATION, selects
from sdrwsn.phy.layout import Layout
from sdrwsn.phy.relaying import LIMITER_LEVEL


def power_problems(flowgraph: Flowgraph, derived: Derived) -> Iterator[str]:
    for name, keys in flowgraph.nodes.items():
        if keys.tx_power_db is not None and selects(DESTINATION, name):
            yield f"nodes.{name}.tx_power_db: the destination sends nothing"
    if not derived.sets_power:
        return
    if flowgraph.network.total_power_db is not None and (fixed := derived.fixed_gain_relays):
        yield (
            f"network.total_power_db cannot be kept by {fixed[0]}, whose fixed gain makes its "
            'power follow what it hears; set network.relay_gain = "auto"'
        )
    name, power_db = max(derived.tx_powers_db.items(), key=lambda item: item[1])
    most_dbfs = highest_level_dbfs(flowgraph.layout)
    if derived.tx_level_dbfs + power_db > most_dbfs:
        yield (
            f"{name} would clip: a power of {power_db:+.1f} dB puts it at "
            f"{derived.tx_level_dbfs + power_db:.1f} dBFS, and its peaks need it below "
            f"{most_dbfs:.1f}. Lower the power, or set radio.tx_level_dbfs = "
            f"{math.floor(most_dbfs - power_db)} and raise tx_gain_db"
        )


def highest_level_dbfs(layout: Layout) -> float:
    """The RMS level up to which a source's peaks stay below the limiter."""
    return 20 * math.log10(LIMITER_LEVEL) - _crest_db(layout)


def _crest_db(layout: Layout) -> float:
    """The highest peak that any symbols can give a burst, against its RMS level."""
    step, taps = layout.pulse.samples_per_symbol, abs(layout.pulse.taps)
    peak = max(taps[phase::step].sum() for phase in range(step))
    return 20 * math.log10(peak * math.sqrt(step) * abs(layout.constellation.points).max())
