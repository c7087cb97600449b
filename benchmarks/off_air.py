"""The off-air example on the POWDER captures, against its targets."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np

ROOT = Path(__file__).resolve().parents[1]
EXAMPLE = ROOT / "examples" / "off_air.py"
CAPTURES = ROOT.parent / "shared" / "data" / "powder-qpsk"
# The file's `share` is the part of a capture's power that the sent frame explains. Eight captures
# are below 0.45, and the rest above 0.65.
CLEAR_SHARE = 0.6
TOLERANCE_SAMPLES = 4  # Half a symbol.


def checks(path):
    """Each is a name, the measured value, and the lowest and highest allowed."""
    example = SimpleNamespace(**runpy.run_path(str(EXAMPLE)))
    path = example.captures_file(path)
    if not path.exists():
        print(f"off air: skipped, since the POWDER captures are not at {path}")
        return
    captures, symbols = example.load(path)
    peaks = [example.CORRELATOR.find(samples) for samples in captures]
    frames = [frame for frame in map(example.best_frame, captures, peaks) if frame is not None]

    def num_without_error(decode):
        errors = example.count_errors([decode(frame) for frame in frames], symbols)
        return int(np.count_nonzero(errors == 0))

    with np.load(path) as answers:
        starts, clear = answers["start"], answers["share"] > CLEAR_SHARE
    found = [
        any(abs(peak.time - start) <= TOLERANCE_SAMPLES for peak in own)
        for own, start in zip(peaks, starts, strict=True)
    ]
    tracked = num_without_error(example.tracked)
    yield "off air: word found, clear captures", int(np.sum(found & clear)), 156, int(clear.sum())
    yield "off air: no bit error", tracked, 115, len(captures)
    yield "off air, frozen gain: no bit error", num_without_error(example.frozen), 0, tracked
