import re
import runpy
import sys

import numpy as np
import pytest
from support import ROOT, complex_normal, public_data, random_qpsk

from sdrwsn import Pulse

CAPTURES = "powder-qpsk/links_2023.npz"
SYNC = np.array([-1 - 1j, 1 - 1j, 1 - 1j, -1 - 1j, 1 - 1j, -1 + 1j, 1 + 1j, 1 + 1j])
WORD = np.r_[np.resize([-1 - 1j, 1 + 1j], 32), SYNC] / np.sqrt(2)
PULSE = Pulse(8, 0.5)


def turning_captures():
    """A frame's symbols, and three captures of it in which the carrier makes half a turn."""
    rng = np.random.default_rng(0)
    symbols = np.r_[WORD, random_qpsk(rng, 329)]
    clean = np.pad(PULSE.shape(symbols), 500)
    half_turn = np.exp(1j * np.pi * np.arange(len(clean)) / len(clean))
    return symbols, clean * half_turn + 0.05 * complex_normal(rng, 3, len(clean))


@pytest.fixture
def example(monkeypatch, capsys):
    """Runs the example on a path, and gives the frames without error: frozen, and tracked."""

    def run(path):
        monkeypatch.setattr(sys, "argv", ["off_air.py", str(path)])
        runpy.run_path(ROOT / "examples" / "off_air.py", run_name="__main__")
        return [int(n) for n in re.findall(r"(\d+) with no bit error", capsys.readouterr().out)]

    return run


@pytest.mark.slow
def test_powder_captures_are_decoded_from_a_folder_without_their_times(example, tmp_path):
    """A sample of the strong links; benchmarks/off_air.py takes every capture."""
    with np.load(public_data(CAPTURES)) as file:
        strong = file["samples"][file["share"] > 0.95][::12]
        np.savez(tmp_path / "links_2023.npz", samples=strong, symbols=file["symbols"])
    # 95% of the power is an SNR of 13 dB, at which QPSK loses about one frame in 200.
    assert len(strong) >= 5
    assert example(tmp_path) == [len(strong)] * 2


def test_the_benchmark_scores_times_and_bits_against_the_file(tmp_path):
    symbols, samples = turning_captures()
    samples[2] = samples[2].conj()  # The alternating symbols still match, but no payload does.
    start = 500 + PULSE.delay + np.array([0, 6, 0])
    np.savez(tmp_path / "a.npz", samples=samples, symbols=symbols, start=start, share=[1, 1, 0.5])
    checks = runpy.run_path(ROOT / "benchmarks" / "off_air.py")["checks"]
    assert [value for _, value, _, _ in checks(tmp_path / "a.npz")] == [1, 2, 0]


def test_the_benchmark_says_when_it_has_no_captures(tmp_path, capsys):
    checks = runpy.run_path(ROOT / "benchmarks" / "off_air.py")["checks"]
    assert list(checks(tmp_path)) == []
    assert "skipped" in capsys.readouterr().out


def test_only_the_tracker_follows_a_turning_carrier(example, tmp_path):
    symbols, samples = turning_captures()
    np.savez(tmp_path / "turning.npz", samples=samples, symbols=symbols)
    assert example(tmp_path / "turning.npz") == [0, 3]


@pytest.mark.parametrize(
    "name", ["missing", "", "text", "empty", "array.npy", "a.npz", "b.npz", "nan.npz"]
)
def test_a_wrong_path_gets_one_line_that_says_what_to_give(example, tmp_path, name):
    (tmp_path / "text").write_text("not samples")
    (tmp_path / "empty").touch()
    np.save(tmp_path / "array.npy", np.zeros(3))
    np.savez(tmp_path / "a.npz", other=np.zeros(3))
    np.savez(tmp_path / "b.npz", samples=np.zeros(3), symbols=np.zeros(3))
    np.savez(tmp_path / "nan.npz", samples=[[np.nan * 1j]], symbols=np.ones(369, complex))
    with pytest.raises(SystemExit) as stopped:
        example(tmp_path / name)
    (line,) = stopped.value.code.splitlines()
    assert str(tmp_path / name) in line
    assert "an .npz file of `samples`" in line
