"""The processor time of docs/tutorial.md's own commands, compiling included."""

import os
import re
import resource
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
# Of five minutes, this leaves one for installing, even if only one core were used.
MOST_CPU_SECONDS = 240


def checks():
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / "docs/tutorial.md").read_text(), re.DOTALL)
    script = "\n".join([f'sdrwsn() {{ "{sys.executable}" -m sdrwsn "$@"; }}', *blocks])
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(ROOT / "examples", Path(folder, "examples"))
        environment = os.environ | {"NUMBA_CACHE_DIR": f"{folder}/kernels"}
        before = children_cpu_seconds()
        subprocess.run(
            ["sh", "-ec", script], cwd=folder, env=environment, check=True, stdout=sys.stderr
        )
        yield "tutorial: CPU seconds", children_cpu_seconds() - before, 0, MOST_CPU_SECONDS


def children_cpu_seconds():
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime
