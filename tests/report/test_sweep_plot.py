"""A stored sweep of two schemes, and the figures, tables and commands that come from it."""

import csv
import json
import re
import shlex
import shutil

import pytest
from matplotlib.text import Text
from support import ROOT
from typer.testing import CliRunner

import sdrwsn
from sdrwsn.cli.app import app

RELAYED = "A $\\relay's$: network.relay_gain=auto"
SWEEP = ["sweep", "direct", "--set", "network.relays=[1]", "--set", "nodes.relay.tx_power_db=-3"]
SWEEP += ["--scheme", "=Direct: network.relays=[]", "--scheme", RELAYED]
SWEEP += ["--vary", "channel.snr_db=3,7,30", "--level", "symbol", "--frames", 4]
SWEEP += ["--batch-frames", 2, "--workers", 1]


def invoke(*arguments, status=0):
    result = CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    invoke(*SWEEP, "--out", out := tmp_path_factory.mktemp("a sweep"))
    return out


def points_of(folder):
    return json.loads((folder / "sweep.json").read_text())["points"]


def test_each_scheme_runs_the_grid_with_its_own_keys(folder):
    direct, relayed = points_of(folder)[2::3]
    assert direct["settings"] == {"scheme": "=Direct", "channel.snr_db": 30}
    assert direct["goodput_bps"] == pytest.approx(2 * relayed["goodput_bps"])
    assert relayed["energy_per_bit"] == pytest.approx(1.5 * direct["energy_per_bit"], rel=0.01)
    other = [word.replace("=auto", "=2") if word == RELAYED else word for word in SWEEP]
    assert "different sweep: schemes" in invoke(*other, "--out", folder, status=2).stderr


@pytest.mark.slow
def test_a_figure_has_a_columns_width_its_fonts_its_numbers_and_its_command(folder, tmp_path):
    where = "scheme==Direct"
    invoke("plot", folder, "--y", "ber", "--where", where, "--out", tmp_path / "it's")
    files = {path.suffix: path.read_bytes() for path in tmp_path.iterdir()}
    assert files.keys() == {".pdf", ".svg", ".csv", ".sh"}
    width = float(re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", files[".pdf"])[1])
    assert width == pytest.approx(88 / 25.4 * 72)
    assert b"/FontFile2" in files[".pdf"]
    assert b"/Type3" not in files[".pdf"]
    assert b"<text" not in files[".svg"]
    rows = list(csv.DictReader(files[".csv"].decode().splitlines()))
    assert [row["scheme"] for row in rows] == ["'=Direct"] * 3
    assert [float(row["ber"]) for row in rows] == [point["ber"] for point in points_of(folder)[:3]]
    assert float(rows[1]["ber_theory"]) == pytest.approx(sdrwsn.bit_error_rate("qpsk", 7))

    assert "--force" in invoke("plot", folder, "--out", tmp_path / "it's", status=2).stderr
    for path in tmp_path.iterdir():
        path.write_bytes(b"")
    invoke(*shlex.split(files[".sh"].decode())[1:])
    assert {path.suffix: path.read_bytes() for path in tmp_path.iterdir()} == files


def test_curves_differ_in_grey_and_points_with_no_errors_are_limits(folder):
    figure, points = sdrwsn.plot_sweep(folder, y="ber"), points_of(folder)
    lines = figure.axes[0].lines
    measured = [
        line for line in lines if line.get_ydata()[0] in (points[0]["ber"], points[3]["ber"])
    ]
    assert len({line.get_marker() for line in measured}) == 2
    assert len({line.get_linestyle() for line in measured}) == 2
    hollow = [line.get_xydata().tolist() for line in lines if line.get_markerfacecolor() == "none"]
    assert hollow == [[[30, point["ber_high"]]] for point in points[2::3]]
    assert [point["ber_theory"] for point in points[3:]] in [
        list(line.get_ydata()) for line in lines
    ]
    texts = [text for text in figure.findobj(Text) if text.get_text()]
    assert min(text.get_fontsize() for text in texts) >= 8
    assert {"A $\\relay's$", "SNR (dB)"} <= {text.get_text() for text in texts}


def test_a_released_folder_is_drawn_from_what_it_has(tmp_path):
    shutil.copytree(ROOT / "tests/release/0.1.0/sweep", tmp_path, dirs_exist_ok=True)
    assert len(sdrwsn.plot_sweep(tmp_path, y="fer").axes) == 1
    assert "did not count" in invoke("plot", tmp_path, "--y", "outage", status=2).stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--y outrage", "did you mean outage"),
        ("--x channel.snr", "did you mean channel.snr_db"),
        ("--where channel.snr_db=4", "it has 3, 7, 30"),
        ("--where channel.snr_db", "--where takes"),
        ("--legend one", "each of the 2 curve"),
        ("--width-mm 5", "width_mm"),
        ("--out ber.doc", ".pdf"),
        ("--out sweep.pdf --force", "belongs to a sweep"),
    ],
)
def test_a_bad_plot_is_refused_and_writes_nothing(folder, monkeypatch, arguments, message):
    monkeypatch.chdir(folder)
    before = {path: path.read_bytes() for path in folder.iterdir()}
    assert message in invoke("plot", ".", *arguments.split(), status=2).stderr
    assert {path: path.read_bytes() for path in folder.iterdir()} == before


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "has no sweep.json"),
        ('{"version": 2}', "upgrade"),
        ('{"version": 1', "cannot be read"),
    ],
)
def test_a_folder_that_holds_no_result_is_named(tmp_path, text, message):
    if text:
        (tmp_path / "sweep.json").write_text(text)
    assert message in invoke("plot", tmp_path, status=2).stderr
