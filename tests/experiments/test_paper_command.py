"""`sdrwsn paper` as its users meet it, on the fewest packets that it will take."""

import csv
import json
import os
import re
import signal
import subprocess
import sys

import psutil
import pytest
import typer
from release.files import paper_files, read_json
from release.surface import RELEASES, broken, outline, recorded
from typer.testing import CliRunner

from sdrwsn._errors import InputError
from sdrwsn.cli.paper import paper
from sdrwsn.experiments.paper import analysis, ber, convergence, programme, readings
from sdrwsn.experiments.paper.results import Results
from sdrwsn.experiments.paper.workers import Workers
from sdrwsn.report.paper.folder import write_folder


def invoke(*arguments):
    app = typer.Typer()
    app.command()(paper)
    return CliRunner().invoke(app, list(map(str, arguments)))


@pytest.fixture
def few_packets(monkeypatch):
    monkeypatch.setattr(programme, "QUICK_SHARE", 0)
    monkeypatch.setattr(readings, "_FITTING_HALVINGS", 2)
    monkeypatch.setattr(analysis, "_NUM_SYMBOLS", 8000)
    monkeypatch.setattr(ber, "_SNRS_DB", (0, 12))


@pytest.mark.slow
def test_the_command_writes_every_figure_and_a_report_that_stands_alone(tmp_path, few_packets):
    (tmp_path / "notes.txt").write_text("mine")
    (tmp_path / "report.html").write_text("old")
    ran = invoke("--quick", "--out", tmp_path, "--workers", 1, "--seed", 5, "--json", "--force")
    assert ran.exit_code == 0, ran.output
    assert "8/8" in ran.stderr
    printed = json.loads(ran.stdout)
    assert printed.pop("wall_seconds") > 0
    assert printed == json.loads((tmp_path / "results.json").read_text())
    assert (printed["format_version"], printed["seed"], printed["quick"]) == (1, 5, True)
    assert (tmp_path / "notes.txt").read_text() == "mine"
    assert not list(tmp_path.glob(".*"))

    for number in range(4, 17):
        assert (tmp_path / f"figure-{number:02}.png").read_bytes().startswith(b"\x89PNG")
        rows = list(csv.DictReader((tmp_path / f"figure-{number:02}.csv").read_text().splitlines()))
        assert len({row["series"] for row in rows}) >= 3
        assert all(abs(float(row["y"])) < 1e4 for row in rows)
    for name in ("cpu-time", "readings", "excess-mse-error"):
        header, *rows = csv.reader((tmp_path / f"{name}.csv").read_text().splitlines())
        assert {len(row) for row in rows} == {len(header)}

    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert page.count('src="data:image/png') == 14
    assert not re.findall(r'(?:src|href)="(?!data:|#)', page)
    shown = re.findall(r'<td [^>]*id="([^"]+)"[^>]*>[^<]*</td><td [^>]*>([^<]*)', page)
    verdicts = {claim["key"]: claim["verdict"] for claim in printed["claims"]}
    assert shown == list(verdicts.items())
    assert verdicts["beacon-matches-rls"] == "does not hold"
    assert verdicts["best-bound-falls"] == "holds"

    for release in RELEASES:
        assert broken(recorded(release, "paper_files"), paper_files(tmp_path)) == []
        released = read_json(release / "paper.json")
        assert outline(released) - outline(printed) == set()
        assert {claim["key"] for claim in released["claims"]} <= verdicts.keys()


def test_the_numbers_depend_on_the_seed_and_not_on_the_workers():
    def section(seed, count):
        with Workers(seed, share=0.001, count=count) as workers:
            return convergence.beacon_convergence(workers)

    assert section(1, 1) == section(1, 2) != section(2, 1)


@pytest.mark.parametrize(
    ("out", "options", "message"),
    [
        (".", (), "pass --force"),
        ("mine.txt", ("--force",), "is not a folder"),
        ("mine.txt/below", (), "is not a folder"),
        ("new", ("--seed", -1), "--seed must be"),
        ("new", ("--workers", 0), "--workers must be"),
    ],
)
def test_bad_input_is_refused_before_any_work(tmp_path, out, options, message):
    (tmp_path / "mine.txt").write_text("mine")
    ran = invoke("--out", tmp_path / out, *options)
    assert ran.exit_code == 2
    assert message in ran.stderr
    assert len(ran.stderr.splitlines()) == 1
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("mine.txt", "mine")]


def test_a_file_that_appears_during_the_run_is_kept(tmp_path):
    (tmp_path / "report.html").write_text("another run's")
    with pytest.raises(InputError, match="--force"):
        write_folder(Results(0, True, "", []), tmp_path, overwrite=False)
    assert [p.read_text() for p in tmp_path.iterdir()] == ["another run's"]


_ENDLESS_WORK = """
import typer
from sdrwsn.cli.common import reporting_errors
from sdrwsn.experiments.paper.workers import Workers

def work():
    with reporting_errors(), Workers(seed=0, count=2) as workers:
        while True:
            workers.gather(len, 100)

typer.run(work)
"""


@pytest.mark.parametrize(("ending", "status"), [("ctrl-c", 130), ("parent", -9), ("worker", 1)])
def test_no_worker_outlives_the_command(ending, status):
    with psutil.Popen(
        [sys.executable, "-c", _ENDLESS_WORK],
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
    ) as command:
        try:
            workers = []
            while len(workers) < 2:
                with pytest.raises(psutil.TimeoutExpired):
                    command.wait(0.05)
                workers = [p for p in command.children() if p.cmdline()[-1:] == ["worker"]]
            if ending == "ctrl-c":
                os.killpg(command.pid, signal.SIGINT)
            else:
                (command if ending == "parent" else workers[0]).kill()
            # The workers share this pipe, so it closes only when the last of them has gone.
            _, errors = command.communicate(timeout=120)
        finally:
            if command.poll() is None:
                os.killpg(command.pid, signal.SIGKILL)
    assert command.returncode == status
    assert "Traceback" not in errors or ending == "parent"
