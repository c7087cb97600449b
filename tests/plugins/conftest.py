import shutil
import sys
from pathlib import Path

import pytest
from support import ROOT


@pytest.fixture
def here(tmp_path, monkeypatch):
    """A current folder with `nlms.py` and `mine.py` in it."""
    shutil.copy(ROOT / "examples" / "nlms.py", tmp_path)
    shutil.copy(Path(__file__).with_name("users_parts.py"), tmp_path / "mine.py")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    return tmp_path
