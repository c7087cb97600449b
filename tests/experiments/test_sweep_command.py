"""The command: its grids, its refusals, and the folder that it writes."""

import csv
import itertools
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import typer
from matplotlib.image import imread
from matplotlib.text import Text
from typer.testing import CliRunner

import sdrwsn
from sdrwsn.cli import sweep as command
from sdrwsn.experiments.sweep import journal, levels
from sdrwsn.experiments.sweep.driver import sweep
from sdrwsn.experiments.sweep.grid import parse_grid
from sdrwsn.report.sweep_plot import plot_sweep

app = typer.Typer()
app.command()(command.sweep)

QUICK = {"level": "symbol", "frames": 4, "batch_frames": 2, "workers": 1}
SNR = {"channel.snr_db": [0, 30]}


def invoke(*arguments, status=0):
    quick = [f"--{key.replace('_', '-')}={value}" for key, value in QUICK.items()]
    result = CliRunner().invoke(app, [*quick, *map(str, arguments)], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def read_csv(folder):
    with (folder / "sweep.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


@pytest.fixture
def no_work(monkeypatch):
    monkeypatch.setattr(levels, "count_symbols", lambda *_: pytest.fail("a batch was run"))


@pytest.mark.parametrize(
    ("text", "values"),
    [
        ("-2:6:4", [-2, 2, 6]),
        ("0:0.3:0.1", [0, 0.1, 0.2, 0.3]),
        ("10:0:-4, 20", [10, 6, 2, 20]),
        ("1e-5:1e-3:x10", [1e-5, 1e-4, 1e-3]),
        ("auto, .5,true", ["auto", 0.5, True]),
        ("[],[4, 4]", [[], [4, 4]]),
        ('"a,b","1:2"', ["a,b", "1:2"]),
        ('{estimator="rls",forgetting=0.9},{}', [{"estimator": "rls", "forgetting": 0.9}, {}]),
    ],
)
def test_lists_and_ranges(text, values):
    assert parse_grid([f"key={text}"]) == {"key": values}


@pytest.mark.usefixtures("no_work")
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("--vary channel.snr_db", "table.key=VALUES"),
        ("--vary channel.snr=1,2", "did you mean channel.snr_db"),
        ("--vary channel.snr_db=0,4,500", "at channel.snr_db=500"),
        ("--vary channel.snr_db=0,nan", "must be a number"),
        ("--vary channel.snr_db=0,,4", "empty value"),
        ("--vary channel.snr_db=4,4.0", "twice"),
        ("--vary channel.snr_db=0:10", "START:STOP:STEP"),
        ("--vary channel.snr_db=0:10:0", "do not lead"),
        ("--vary channel.snr_db=0:2:10", "do not lead"),
        ("--vary channel.snr_db=0:10:x2", "do not lead"),
        ("--vary channel.snr_db=0:10:1e-99", "limit of 2000 points"),
        ("--vary channel.snr_db=0:99:1 --vary frame.symbols=200:300:1", "limit of 2000 points"),
        ("--vary channel.snr_db=1 --vary channel.snr_db=2", "twice"),
        ("--vary channel.snr_db=1 --set channel.snr_db=2", "both --set and --vary"),
        ("--vary channel={} --vary channel.snr_db=1", "part of channel"),
        ("--vary network.sources=1,2 --vary receiver.detector=mmse,zf", "cannot separate"),
        ("--set channel.fading=trace --vary channel.trace=absent.npy", "No such file"),
        ('--set payload.files=["a.bin"]', "test pattern"),
        ("--vary nodes.source.device=emulator,driver=absent", "only emulates"),
        ("--scheme network.relays=[]", "NAME: table.key=VALUE"),
        ("--scheme A --scheme A:", "names A twice"),
        ("--scheme A:network.relays=2", "at scheme=A: network.relays must be"),
        ("--scheme A:channel.snr_db=1 --vary channel.snr_db=1,2", "is varied"),
        ("--scheme A --scheme B:frame.rolloff=0.5", "cannot show the effect"),
        ("--level bits", '"waveform" or "symbol"'),
        ("--frames 0", "frames must be"),
        ("--frames 1000000000", "Raise --batch-frames"),
        ("--precision nan", "precision must be"),
        ("--workers 0", "workers must be"),
        ("--scheduler tcp://127.0.0.1:0", "drop one"),
    ],
)
def test_bad_input_is_refused_before_any_work(tmp_path, arguments, message):
    result = invoke("direct", *arguments.split(), "--out", tmp_path / "out", status=2)
    assert message in result.stderr
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("values", [itertools.count(), "rls", 4, [], {1, 2}, np.array(4)])
def test_values_from_python_must_be_a_finite_list(values):
    with pytest.raises(sdrwsn.InputError, match=r"channel\.snr_db"):
        sweep("direct", {"channel.snr_db": values}, **QUICK)


def test_the_json_the_csv_and_the_plot_tell_the_same(tmp_path):
    vary = ["--vary", "receiver.estimator=rls,ls", "--vary", "channel.snr_db=0:30:30"]
    result = invoke("direct", *vary, "--seed", 2, "--out", tmp_path, "--json")
    printed = json.loads(result.stdout)
    assert "4 of 4 points done" in result.stderr
    assert printed == json.loads((tmp_path / "sweep.json").read_text())
    for row, point in zip(read_csv(tmp_path), printed["points"], strict=True):
        assert row["receiver.estimator"] == point["settings"]["receiver.estimator"]
        assert float(row["ber_high"]) == point["ber_high"]
    assert imread(tmp_path / "sweep.png").std() > 0.05

    grid = {"receiver.estimator": ("rls", "ls"), "channel.snr_db": np.array([0.0, 30.0])}
    again = sweep("direct", grid, seed=2, out=tmp_path, **QUICK)
    assert again.to_dict() == printed
    drawn = {tuple(xy) for line in plot_sweep(again).axes[0].lines for xy in line.get_xydata()}
    assert drawn >= {(0, again.points[0].ber), (30, again.points[1].ber_high)}


def test_the_flowgraph_need_make_sense_only_at_the_points():
    arguments = ["--set", "frame.training=2000", "--vary", "frame.symbols=3000"]
    assert "95% interval" in invoke("direct", *arguments).stdout


def test_a_warning_is_given_once_for_the_grid():
    result = invoke("direct", "--vary", "channel.doppler=1e-5:1e-3:x10")
    assert result.stderr.count("warning") == 1


def test_users_text_stays_text(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = ["=1+1.npy", r"$\frac$.npy"]
    for gain, name in enumerate(names):
        np.save(name, np.full((9, 1, 1), gain))
    Path(r"$\oops$.toml").write_text("")
    vary = {"channel.trace": names, "channel.fading": ["trace"]}
    with pytest.warns(sdrwsn.InputWarning, match="--batch-frames 9 covers it"):
        result = sweep(r"$\oops$.toml", vary, out="out", **QUICK)
    assert [point.frames_detected for point in result.points] == [0, 4]
    assert [row["channel.trace"] for row in read_csv(Path("out"))] == ["'=1+1.npy", names[1]]
    # As mathtext, these would not parse.
    assert names[1] in {text.get_text() for text in plot_sweep(result, "a.svg").findobj(Text)}


@pytest.mark.parametrize(
    ("change", "named"),
    [
        ({"seed": 1}, "seed is 0 there and 1 here"),
        ({"level": "waveform"}, "level"),
        ({"batch_frames": 1}, "batch_frames"),
        ({"vary": {"channel.snr_db": [0, 20]}}, "grid"),
        ({"flowgraph": "two-hop"}, "network.sources"),
    ],
)
def test_a_different_sweep_is_not_mixed_in(tmp_path, change, named):
    arguments = QUICK | {"flowgraph": "direct", "vary": SNR, "out": tmp_path}
    sweep(**arguments)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(sdrwsn.InputError, match=f"different sweep: {named}.*--force"):
        sweep(**arguments | change)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    assert sweep(**arguments | change, overwrite=True) == sweep(
        **arguments | change | {"out": None}
    )


def test_a_changed_trace_is_a_different_sweep(tmp_path):
    flowgraph = {"channel": {"fading": "trace", "trace": str(tmp_path / "trace.npy")}}
    np.save(tmp_path / "trace.npy", np.ones((1, 1, 1)))
    sweep(flowgraph, SNR, out=tmp_path, **QUICK)
    np.save(tmp_path / "trace.npy", np.zeros((1, 1, 1)))
    with pytest.raises(sdrwsn.InputError, match="trace_sha256"):
        sweep(flowgraph, SNR, out=tmp_path, **QUICK)


def test_the_frame_limit_may_change(tmp_path):
    for frames in (5, 9, 3):
        options = QUICK | {"frames": frames}
        assert sweep("direct", SNR, out=tmp_path, **options) == sweep("direct", SNR, **options)


def test_a_journal_cut_anywhere_resumes(tmp_path):
    path, whole = tmp_path / "batches.jsonl", sweep("direct", SNR, out=tmp_path, **QUICK)
    text = path.read_bytes()
    header = text.index(b"\n")
    for length in (0, 5, 200, header, header + 1, header + 30, len(text) - 1):
        path.write_bytes(text[:length])
        assert sweep("direct", SNR, out=tmp_path, **QUICK) == whole
        assert path.read_bytes() == text
    path.write_bytes(text.replace(b'"bits":3600', b'"bits":0', 1) + b"\0\xff\n")
    with pytest.warns(sdrwsn.InputWarning, match="2 damaged"):
        assert sweep("direct", SNR, out=tmp_path, **QUICK) == whole


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("sweep.csv", "mine", "--force"),
        ("batches.jsonl", "mine", "not a sweep's journal"),
        ("batches.jsonl", '{"format":"sdrwsn-sweep","version":2}\n', "version 2.*upgrade"),
    ],
)
def test_other_files_are_left_alone(tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(sdrwsn.InputError, match=message):
        sweep("direct", SNR, out=tmp_path, **QUICK)
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == {name: text}


def test_two_sweeps_cannot_share_a_folder(tmp_path):
    def start_another(_):
        sweep("direct", SNR, out=tmp_path, overwrite=True, **QUICK)

    with pytest.raises(sdrwsn.InputError, match="another sweep is using"):
        sweep("direct", SNR, out=tmp_path, progress=start_another, **QUICK)


@pytest.mark.usefixtures("no_work")
def test_version_1_opens_in_a_later_release_which_adds_nothing_to_it(tmp_path, monkeypatch):
    monkeypatch.setattr(journal, "__version__", "99.0")
    stored = shutil.copy(
        Path(__file__).parent / "sweep-version-1.jsonl", tmp_path / "batches.jsonl"
    )
    entries = [json.loads(line) for line in stored.read_text().splitlines()[1:]]
    expected = [sum(e["counts"]["bit_errors"] for e in entries if e["point"] == p) for p in (0, 1)]
    flowgraph = {"radio": {"frequency_hz": 915e6}}
    result = sweep(flowgraph, SNR, out=tmp_path, **QUICK)
    assert [point.bit_errors for point in result.points] == expected
    with pytest.raises(sdrwsn.InputError, match=r"begun by sdrwsn 0\.1\.0"):
        sweep(flowgraph, SNR, out=tmp_path, **QUICK | {"frames": 6})
