"""docs/tutorial.md's own commands, in a shell, with fewer frames."""

import csv
import re
import shutil
import subprocess
import sys

import pytest
from support import ROOT


@pytest.mark.slow
def test_the_tutorial_runs_and_its_figures_commands_do_when_pasted(tmp_path):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)
    quick = re.sub(r"--frames \d+", "--frames 10", "\n".join(blocks))
    quick = quick.replace("sdrwsn sweep", "sdrwsn sweep --workers 1")
    script = [f'sdrwsn() {{ "{sys.executable}" -m sdrwsn "$@"; }}', quick]
    script += ["mv tutorial/outage.pdf first.pdf", "cd examples", ". ../tutorial/outage.sh"]
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    done = subprocess.run(
        ["sh", "-ec", "\n".join(script)], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    assert done.returncode == 0, done.stderr
    assert "warning" not in done.stderr
    assert (tmp_path / "first.pdf").read_bytes() == (tmp_path / "tutorial/outage.pdf").read_bytes()

    with (tmp_path / "tutorial/outage.csv").open(newline="") as file:
        rows = [row for row in csv.DictReader(file) if row["network.total_power_db"] == "-8"]
    assert [row["scheme"] for row in rows] == ["Direct", "Amplify", "Decode"]
    direct, *relayed = (float(row["outage"]) for row in rows)
    assert direct > max(relayed)
    # The direct link has 100 - 83.8 - 8 = 8.2 dB against a threshold of 10: 1 - exp(-10^0.18).
    assert float(rows[0]["outage_theory"]) == pytest.approx(0.78, abs=0.001)
