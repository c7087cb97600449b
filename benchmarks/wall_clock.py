"""Spare time and late bursts of a relay network whose radios do not wait for the host.

Needs the virtual radio: make -C hardware. Run it on a quiet machine.
"""

import argparse
import math
import os
import tempfile
from pathlib import Path

import sdrwsn
from sdrwsn.radio.profiles import profiles

MODULE_FOLDER = Path(__file__).parents[1] / "hardware" / "build"
START_DELAY_S = 6  # Four processes start in this, and radios take their time on a pulse.
# A HackRF takes no lower rate. Its frames are seconds apart, so one cycle's delay is ample, and a
# low carrier leaves fewer offsets to search between them.
HACKRF = {"radio.sample_rate_hz": 1e6, "radio.frequency_hz": 100e6, "network.relay_delay_cycles": 1}
COLUMNS = (
    "Profile", "Sync", "kS/s", "Frames", "Late bursts", "Other faults",
    "Source's spare ms", "Relay's spare ms",
)  # fmt: skip


def measure(preset, sync, rate_hz, seconds, folder):
    """One source, one relay and a destination that hears only the relay."""
    log = folder / f"{preset}-{sync}.log"
    settings = {
        "radio.device": f"driver=sdrwsn,like={profiles()[preset].driver},clock=wall,log={log}",
        "radio.sample_rate_hz": rate_hz,
        # The carrier follows the rate, so that offsets per symbol are as at 915 MHz and 1 MS/s.
        "radio.frequency_hz": 915 * rate_hz,
        "radio.tx_gain_db": 20,
        "radio.start_delay_s": START_DELAY_S,
    }
    if preset == "pluto":  # So that its buffers hold as many samples as at 1 MS/s.
        settings["radio.jitter_s"] = profiles()[preset].typical["jitter_s"] * 1e6 / rate_hz
    network = {
        "network": {"relays": [1], "relay_gain": "auto", "sync": sync},
        "channel": {
            "snr_db": 25,
            "fading": "none",
            "links": [{"from": "source", "to": "destination", "gain_db": -200}],
        },
    }
    flowgraph = sdrwsn.load_flowgraph(network, settings | (HACKRF if preset == "hackrf" else {}))
    rate_hz = flowgraph.radio.sample_rate_hz
    frames = math.ceil(seconds * rate_hz / flowgraph.layout.cycle_samples)
    result = sdrwsn.run(flowgraph, frames=frames)
    # A bladeRF reports no late burst, so the device's own log has those that the node missed.
    late = sum(node.late_bursts for node in result.nodes) + log.read_text().count("unreported late")
    faults = [result.radio_faults, *(node.radio_faults for node in result.nodes)]
    return (
        f"`{preset}`",
        sync,
        f"{rate_hz / 1000:g}",
        # A source that starts late skips the frames that were due by then.
        f"{result.frames_ok} of {result.nodes[0].bursts}",
        f"{late} of {sum(node.bursts for node in result.nodes)}",
        sum(sum(counts.values()) for counts in faults),
        *map(spare, result.nodes),
    )


def spare(node):
    if node.mean_spare_s is None:
        return "sent nothing"
    return f"{1000 * node.mean_spare_s:.1f}, least {1000 * node.least_spare_s:.1f}"


def print_row(cells):
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def main():
    cases = [
        f"{preset}:{sync}"
        for preset, profile in profiles().items()
        for sync in profile.sync.get("relay", ())
        if profile.driver
    ]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", help=f"by default all: {' '.join(cases)}")
    parser.add_argument("--rate", type=float, default=250e3, help="samples a second")
    parser.add_argument("--seconds", type=float, default=60, help="of frames, in each case")
    arguments = parser.parse_args()
    if unknown := set(arguments.cases) - set(cases):
        parser.error(f"no such case: {', '.join(sorted(unknown))}")
    with tempfile.TemporaryDirectory() as folder:
        # Only the virtual radio may load: other drivers search the network.
        os.environ |= {"SOAPY_SDR_ROOT": folder, "SOAPY_SDR_PLUGIN_PATH": str(MODULE_FOLDER)}
        print_row(COLUMNS)
        print("|" + "---|" * len(COLUMNS))
        for case in arguments.cases or cases:
            print_row(measure(*case.split(":"), arguments.rate, arguments.seconds, Path(folder)))


if __name__ == "__main__":
    main()
