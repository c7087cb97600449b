"""A program that runs a network with whichever sdrwsn is on its path, and prints what that took.

Its arguments are the number of frames, and the keys of `three-hop` to change, as JSON.
"""

import json
import re
import sys
import time
from pathlib import Path

import sdrwsn

_WARM_UP_FRAMES = 2
_WARM_FRACTION = 0.1


def _peak_bytes() -> int:
    """Not from getrusage, whose peak starts at that of the parent process."""
    return 1024 * int(re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def main() -> None:
    flowgraph = sdrwsn.load_flowgraph("three-hop", json.loads(sys.argv[2]))
    sdrwsn.run(flowgraph, frames=_WARM_UP_FRAMES)
    marks: list[tuple[float, float]] = []
    started = time.process_time()
    result = sdrwsn.run(
        flowgraph,
        frames=int(sys.argv[1]),
        progress=lambda progress: marks.append((progress.fraction, time.perf_counter())),
    )
    cpu_seconds = time.process_time() - started
    (first, began), *_, (last, ended) = (mark for mark in marks if mark[0] >= _WARM_FRACTION)
    num_samples = (last - first) * result.air_seconds * flowgraph.radio.sample_rate_hz
    figures = {
        "rate_ms_per_s": num_samples / (ended - began) / 1e6,
        "cpu_seconds": cpu_seconds,
        "peak_mb": _peak_bytes() / 1e6,
    }
    print(json.dumps(result.to_dict() | figures))


if __name__ == "__main__":
    main()
