import csv
import json
import os
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import pytest
from hypothesis import given, strategies as st
from support import command
from typer.testing import CliRunner

from sdrwsn._json import encode_json
from sdrwsn._text import printable_line
from sdrwsn.cli.app import app
from sdrwsn.testbed.inventory import load_inventory
from sdrwsn.testbed.plan import shared_files, site_name

NAME = os.fsdecode(b"-n\xf6 [b] {1} %d $\\sqrt$\n\x1b") + "\u03b4\u03af\u03ba"
SPELT = "-n\\xf6 [b] {1} %d $\\sqrt$\n\x1b\u03b4\u03af\u03ba"
EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(autouse=True)
def in_odd_folder(tmp_path, monkeypatch):
    (tmp_path / NAME).mkdir()
    monkeypatch.chdir(tmp_path / NAME)
    Path(f"{NAME}.toml").write_text("[channel]\nsnr_db = 30\nfading = 'none'")


def invoke(*words):
    ran = CliRunner(charset="ascii").invoke(app, [*words, "--json"], catch_exceptions=False)
    assert ran.exit_code == 0, ran.output
    return json.loads(ran.stdout)


@given(st.binary(max_size=12), st.text(max_size=12))
def test_any_name_gives_json_and_a_line_and_unicode_is_kept(name, text):
    decoded = json.loads(encode_json({"names": [os.fsdecode(name), text, "\ud800"]}).decode())
    assert decoded["names"] == [name.decode(errors="backslashreplace"), text, "\\ud800"]
    assert printable_line(os.fsdecode(name) + text).isprintable()


@pytest.mark.parametrize("suffix", ["sigmf-meta", "sigmf", "sigmf.zip", "sigmf.gz", "wav"])
def test_files(suffix):
    Path("-").write_bytes(bytes(range(64)))
    written = invoke("convert", "./-", f"./{NAME}.{suffix}", "--format", "cu8", "--rate", "8k")
    assert written["path"] == f"{SPELT}.{suffix}"
    assert invoke("info", f"./{NAME}.{suffix}")["samples"] == 32


def test_deployments():
    Path(f"i{NAME}.toml").write_text(
        'flowgraph = "direct"\n[hosts.a]\nnodes = ["emulator", "source-1", "destination"]'
    )
    inventory = load_inventory(Path(f"i{NAME}.toml").absolute())
    assert site_name(inventory.name, NAME).isascii()
    assert list(shared_files(inventory)) == ["direct.toml"]


@pytest.mark.slow
def test_a_run_its_capture_and_a_sweep(monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(Path.cwd()))
    Path(f"a.{NAME}").write_bytes(content := bytes(range(250)))
    here = f"./{NAME}"
    outputs = "--record", here, "--plot", f"{here}.svg", "--metrics", f"{here}.jsonl"
    result = invoke("run", f"{here}.toml", "--send", f"a.{NAME}", "--processes", *outputs)
    assert result["flowgraph"] == SPELT
    ElementTree.parse(f"{NAME}.svg")
    invoke("replay", here, "--check", "--receive", f"{here}.out")
    assert [path.read_bytes() for path in Path(f"{NAME}.out").iterdir()] == [content]

    Path(own := os.fsdecode(b"\xfc.py")).write_bytes((EXAMPLES / "nlms.py").read_bytes())
    words = "--vary", f"receiver.estimator={own}:Nlms", "--frames", "2", "--workers", "1"
    first, resumed = (invoke("sweep", f"{here}.toml", *words, "--out", "s") for _ in range(2))
    assert first == resumed
    [row] = csv.DictReader(Path("s/sweep.csv").read_text("utf-8").splitlines())
    assert row["receiver.estimator"] == "\\xfc.py:Nlms"


@pytest.mark.slow
@pytest.mark.parametrize(
    "environment",
    [
        {"PYTHONIOENCODING": "cp1252"},
        {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"},
    ],
)
def test_a_terminal_that_lacks_the_letters(environment):
    words = command("run", f"./{NAME}.toml", "--frames", 2)
    done = subprocess.run(words, env=os.environ | environment, capture_output=True, check=True)
    assert b"\\u03b4\\u03af\\u03ba, seed 0" in done.stdout
    assert b"source-1" in done.stdout
