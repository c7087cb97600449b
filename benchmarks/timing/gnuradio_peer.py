"""Running GNU Radio on the system's Python, and counting its receiver's symbol errors."""

import os
import select
import subprocess
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from scipy.signal import correlate, find_peaks

from sdrwsn._types import Array
from sdrwsn.phy.layout import Layout
from timing.figures import require
from timing.race import Contender

_PYTHON = "/usr/bin/python3"
_MAX_SYMBOL_ERROR_RATE = 1e-3
_LEAST_FOUND = 0.98
_PATIENCE_SECONDS = 60


@contextmanager
def gnuradio_program(
    script: str, scratch: Path, **inputs: Any
) -> Iterator[Callable[[], tuple[Array, float]]]:
    """A call that runs `script` on `inputs` once more, and gives its output and CPU-seconds."""
    environment = {"HOME": str(scratch), "PATH": os.defpath}
    probe = [_PYTHON, "-c", "import gnuradio"]
    require(
        Path(_PYTHON).exists() and not subprocess.run(probe, env=environment).returncode,
        "needs GNU Radio: sudo apt-get install gnuradio",
    )
    scene, output = scratch / "gnuradio-input.npz", scratch / "gnuradio-output.npy"
    np.savez(scene, **inputs)
    command = [_PYTHON, str(Path(__file__).with_name(script)), str(scene), str(output)]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, bufsize=0, env=environment
    ) as child:

        def run() -> tuple[Array, float]:
            assert child.stdin
            assert child.stdout
            child.stdin.write(b"\n")
            ready = select.select([child.stdout], [], [], _PATIENCE_SECONDS)[0]
            answer = child.stdout.readline() if ready else b""
            require(answer, "GNU Radio gave no answer")
            return np.load(output), float(answer)

        try:
            yield run
        finally:
            child.kill()


@contextmanager
def gnuradio_receiver(
    layout: Layout, samples: Array, data_symbols: Array, scratch: Path
) -> Iterator[Contender]:
    """`data_symbols` is what `samples` carries, with a row for each frame."""
    pulse, known = layout.pulse, layout.known_symbols[:, 0]
    filtered = np.convolve(pulse.shape(known), pulse.taps)[2 * pulse.delay :]
    with gnuradio_program(
        "gnuradio_chain.py",
        scratch,
        samples=samples,
        taps=pulse.taps,
        samples_per_symbol=pulse.samples_per_symbol,
        preamble=filtered[: layout.preamble * pulse.samples_per_symbol],
        known=known,
    ) as receive:

        def run() -> float:
            decided, seconds = receive()
            rate = _symbol_error_rate(layout, decided, data_symbols)
            require(rate < _MAX_SYMBOL_ERROR_RATE, f"GNU Radio's symbol error rate is {rate:.2g}")
            return len(samples) / seconds / 1e6

        yield run


def _symbol_error_rate(layout: Layout, decided: Array, data_symbols: Array) -> float:
    """The chain has no framing, so frames are found and turned upright by their known symbols."""
    known = layout.known_symbols[:, 0]
    cycle_symbols = layout.cycle_samples // layout.pulse.samples_per_symbol
    num_frames, length = data_symbols.shape
    match = correlate(decided / np.abs(decided), known, "valid")
    starts = find_peaks(np.abs(match), height=len(known) / 2, distance=length)[0]
    starts = starts[starts + len(known) + length <= len(decided)]
    found = f"GNU Radio gave {len(starts)} of {num_frames} frames"
    require(len(starts) >= _LEAST_FOUND * num_frames, found)
    # The timing loop slips in the silence between frames, so they are counted step by step.
    frames = np.rint(np.diff(starts, prepend=0) / cycle_symbols).astype(int).cumsum()
    expected = data_symbols[np.minimum(frames, num_frames - 1)]
    data = decided[starts[:, None] + len(known) + np.arange(length)]
    turns = np.angle(data * (expected * match[starts, None]).conj())
    return float(np.mean(np.abs(turns) > np.pi / 4))
