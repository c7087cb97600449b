"""What the parts of one run agree on besides the flowgraph, and where they find each other."""

from functools import partial
from pathlib import Path
from typing import Any

import msgspec

from sdrwsn.capture.format import RunFacts
from sdrwsn.capture.recording import RecordingPlan
from sdrwsn.config.flowgraph import Derived
from sdrwsn.nodes.devices import Setting
from sdrwsn.nodes.ending import Ending
from sdrwsn.nodes.payload import MAX_FRAMES
from sdrwsn.radio.profiles import EMULATOR
from sdrwsn.stream.keys import Keys
from sdrwsn.stream.peers import Endpoint

DETECTOR = "detector"
"""The hub that antennas stream to, and whose key also guards the monitor."""
MONITOR = "monitor"

_LEAST_MESSAGE_BYTES = 2 * 2**20
_BYTES_PER_SAMPLE = 8
# Links are compared whole, and a peer of release 0.1.0 has these keys in each and no others.
_FIRST_LINK_KEYS = ("from", "to", "gain_db", "delay_samples")


class Job(msgspec.Struct, frozen=True, kw_only=True):
    run: RunFacts
    epoch_s: int
    addresses: dict[str, str]
    """Of the emulator, the detector and the monitor, where the run has them, and of inboxes."""
    keys: str | None = None
    supervised: bool = True
    """One program runs every part, and stops them all if one fails. Otherwise parts come and go."""
    paced: bool = False
    guests: tuple[str, ...] = ()
    """The sources and relays that run in the emulator's own loop."""
    first_stage_hops: int = 0
    """So many hops' guests are served by an emulator of their own, the part `FIRST_STAGE`."""
    recording: RecordingPlan | None = None
    ending: Ending | None = None
    """For a run that lasts as long as its messages, and at most `run.frames`."""

    def num_frames(self) -> int:
        return self.ending.frames() if self.ending else self.run.frames

    def end_time(self, derived: Derived) -> int:
        return derived.duration_samples(self.num_frames())

    def endpoint(self, derived: Derived, hub: str) -> Endpoint:
        layout = derived.flowgraph.layout
        # The longest message is a burst, or a step of the emulator's for all antennas.
        longest = max(layout.burst_samples + 1024, 65_536 * layout.num_antennas + 1024)
        return Endpoint(
            DETECTOR if hub == MONITOR else hub,
            self.addresses[hub],
            self._terms(derived),
            Keys(Path(self.keys)) if self.keys else None,
            max(_LEAST_MESSAGE_BYTES, _BYTES_PER_SAMPLE * longest),
        )

    def setting(self, derived: Derived) -> Setting:
        emulator = self.endpoint(derived, EMULATOR) if EMULATOR in self.addresses else None
        end_time = partial(self.end_time, derived) if self.ending else None
        return Setting(emulator, self.epoch_s, derived.duration_samples(self.run.frames), end_time)

    def _terms(self, derived: Derived) -> dict[str, Any]:
        """All that shapes the air. Devices, gains, paths and parts are each host's own."""
        document = derived.flowgraph.to_dict()
        del document["channel"]["trace"], document["channel"]["k7"]
        del document["network"]["relay"], document["network"]["relay_options"]
        document["channel"]["links"] = [
            {key: item for key, item in link.items() if key in _FIRST_LINK_KEYS or item is not None}
            for link in document["channel"]["links"]
        ]
        for key in (
            "tones",
            "noise_bursts",
            "overhearing",
            "normalise_trace",
        ):  # A peer without one says None.
            document["channel"][key] = document["channel"][key] or None
        if document["frame"]["modulation"] == "qpsk":  # All that release 0.1.0 sends.
            document["frame"]["modulation"] = None
        terms = {
            f"{table}.{key}": value
            for table in ("network", "frame", "channel")
            for key, value in document[table].items()
        }
        return terms | {
            "frame.guard": derived.flowgraph.layout.guard,
            "radio.sample_rate_hz": derived.flowgraph.radio.sample_rate_hz,
            "radio.frequency_hz": derived.frequency_hz,
            "radio.tx_level_dbfs": document["radio"]["tx_level_dbfs"],
            "tx_power_db": derived.tx_powers_db if derived.sets_power else None,
            "position_m and k7_id": derived.site.places,
            "payload.repair": document["payload"]["repair"],
            "--seed": self.run.seed,
            "--frames": "unlimited" if self.run.frames == MAX_FRAMES else self.run.frames,
            "--epoch": None if derived.uses_emulator else self.epoch_s,
        }


def grace_seconds(derived: Derived) -> float:
    """How long a part may take to stop. Real devices can be slow to close, and must be closed."""
    return 1.2 if derived.uses_emulator else 10.0
