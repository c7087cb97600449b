"""The kernel cache, on a package of tiny kernels. Importing it afresh stands for a new run."""

import errno
import importlib
import os
import shutil
import subprocess
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numba
import pytest
from numba.core import caching

from sdrwsn import _jit, _kernel_cache

SOURCES = {
    "__init__.py": "",
    "unrelated.py": "OTHER = 1\n",
    "deep.py": "BASE = 100\n",
    "plain.py": "from tiny.deep import BASE\nOFFSET = BASE + 10\n",
    "inner/__init__.py": "",
    "inner/steps.py": "from sdrwsn._jit import part\n@part\ndef step(x):\n    return 2 * x\n",
    "outer.py": """\
from typing import TYPE_CHECKING
from sdrwsn._jit import kernel
from tiny import plain
from tiny.inner.steps import step
if TYPE_CHECKING:
    import os

    from tiny.unrelated import OTHER
@kernel
def total(x):
    return step(x) + plain.OFFSET + 1000
@kernel
def first(pair):
    return pair.first
""",
}
COMPILED, CACHED = True, False


class Package:
    def __init__(self, folder):
        self.root, self.store, self.told = folder / "tiny", folder / "store", []
        for name, text in SOURCES.items():
            (self.root / name).parent.mkdir(exist_ok=True)
            (self.root / name).write_text(text)

    def forget(self):
        for name in [name for name in sys.modules if name.partition(".")[0] == "tiny"]:
            del sys.modules[name]
        for memo in ("_source_stamp", "_find_module", "_read_module"):
            getattr(_kernel_cache, memo).cache_clear()
        importlib.invalidate_caches()

    def load(self):
        self.forget()
        return importlib.import_module("tiny.outer")

    def run(self, module=None):
        """The kernel's answer, and whether it had to be compiled."""
        total, self.told = (module or self.load()).total, []
        with _jit.announcing_compilation(self.told.append):
            return total(1), bool(total.stats.cache_misses)

    def edit(self, name, old, new):
        """Leaves the time of the last change as it was."""
        path = self.root / name
        before, text = path.stat(), path.read_text()
        assert old in text
        path.write_text(text.replace(old, new))
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))

    def files(self):
        return sorted(path for path in self.store.rglob("*") if path.is_file())


@pytest.fixture
def tiny(tmp_path, monkeypatch):
    package = Package(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(package.store))
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(package.store))
    yield package
    package.forget()


def test_a_second_run_compiles_nothing_even_after_an_unrelated_edit(tiny):
    assert tiny.run() == (1112, COMPILED)
    assert tiny.told == ["compiling the kernels; later runs skip this"]
    tiny.edit("unrelated.py", "1", "2")
    (tiny.root / "__init__.py").write_text("NEW = 1\n")
    assert tiny.run() == (1112, CACHED)
    assert tiny.told == []


def test_an_edit_of_the_same_size_and_time_is_seen_at_any_depth(tiny):
    tiny.run()
    for name, old, new, answer in [
        ("outer.py", "1000", "2000", 2112),
        ("inner/steps.py", "2 * x", "3 * x", 2113),
        ("plain.py", "10", "20", 2123),
        ("deep.py", "100", "200", 2223),
        ("deep.py", "200\n", "200#", 2223),
    ]:
        tiny.edit(name, old, new)
        assert tiny.run() == (answer, COMPILED)
        assert len(tiny.files()) == 1
    assert tiny.run() == (2223, CACHED)


@pytest.mark.parametrize(
    "statement",
    [
        "import tiny.unrelated",
        "import os, tiny.unrelated as other",
        "from tiny import unrelated",
        "from tiny import deep as d, \\\n    unrelated",
        "from tiny import (  # (a remark)\n    deep,\n    unrelated as other,\n)",
        "from tiny.unrelated import *",
        "from . import unrelated",
        "from .unrelated import OTHER",
        "from tiny.inner import OTHER",
        "try:\n    from tiny.unrelated import OTHER\nexcept ImportError:\n    pass",
    ],
)
def test_every_form_of_import_is_followed(tiny, statement):
    def stamp():
        return _kernel_cache._source_stamp(tiny.load().__name__)

    (tiny.root / "plain.py").write_text(f"{statement}\nOFFSET = 0\n")
    (tiny.root / "inner" / "__init__.py").write_text("from ..unrelated import OTHER\n")
    before = stamp()
    assert stamp() == before
    tiny.edit("unrelated.py", "1", "2")
    assert stamp() != before


def test_code_that_was_loaded_before_an_edit_is_not_kept_as_the_new_code(tiny):
    tiny.forget()
    importlib.import_module("tiny.plain")
    importlib.import_module("tiny.inner.steps")
    tiny.edit("deep.py", "100", "200")
    assert tiny.run(importlib.import_module("tiny.outer")) == (1112, COMPILED)
    assert tiny.run() == (1212, COMPILED)


def test_stale_bytecode_is_not_kept_as_the_new_code(tiny, monkeypatch):
    """Python's own cache goes by size and time."""
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    tiny.load()
    tiny.edit("inner/steps.py", "2 * x", "3 * x")
    assert tiny.run() == (1112, COMPILED)
    shutil.rmtree(tiny.root / "inner" / "__pycache__")
    assert tiny.run() == (1113, COMPILED)


def test_named_tuples_that_differ_only_in_their_fields_are_told_apart(tiny):
    for fields, answer in [(("first", "second"), 1), (("second", "first"), 2)]:
        pair = NamedTuple("Pair", [(name, int) for name in fields])
        assert tiny.load().first(pair(1, 2)) == answer


def test_an_upgrade_compiles_again_and_clears_out_what_is_stale(tiny, monkeypatch):
    tiny.run()
    (old,) = tiny.files()
    python = _kernel_cache._PYTHON
    stale = [f"outer.total-9.{python}.nbi", f"outer.total-9.{python}.1.nbc", f"{old.name}.draft"]
    stale += [f"gone.total.{python}.0.0.nbc"]
    others = ["outer.total.py27.0.0.nbc", f"plain.other.{python}.0.0.nbc", "outer.pyc"]
    for name in stale + others:
        old.with_name(name).touch()
    monkeypatch.setattr(numba, "__version__", "99.0")
    assert tiny.run() == (1112, COMPILED)
    (new,) = {path.name for path in tiny.files()}.symmetric_difference(others)
    assert new != old.name


def flipped(contents):
    """One bit of the machine code, which still unpickles."""
    at = contents.index(b"\x7fELF") + 100
    return contents[:at] + bytes([contents[at] ^ 1]) + contents[at + 1 :]


@pytest.mark.parametrize(
    "damage",
    [
        lambda _: b"",
        lambda b: b[: len(b) // 2],
        lambda b: bytes(len(b)),
        lambda b: b[::-1],
        flipped,
    ],
    ids=["empty", "cut off", "zeros", "garbage", "flipped"],
)
def test_a_damaged_file_is_made_again(tiny, damage):
    tiny.run()
    (path,) = tiny.files()
    path.write_bytes(damage(path.read_bytes()))
    assert tiny.run() == (1112, COMPILED)
    assert tiny.run() == (1112, CACHED)


def test_an_unreadable_file_is_made_again(tiny):
    tiny.run()
    (path,) = tiny.files()
    path.unlink()
    path.symlink_to(path)  # Permissions would not stop root.
    assert tiny.run() == (1112, COMPILED)
    assert tiny.run() == (1112, CACHED)


def says_every_run_compiles(line):
    return "every run will compile" in line and "NUMBA_CACHE_DIR" in line and "later" not in line


@pytest.mark.parametrize("since", ["before the import", "after the import"])
def test_without_a_writable_folder_nothing_is_promised(tiny, monkeypatch, since):
    def refuse(*_, **__):
        raise OSError(errno.EROFS, os.strerror(errno.EROFS))

    module = tiny.load() if since == "after the import" else None
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    monkeypatch.setattr(Path, "write_bytes", refuse)
    assert tiny.run(module) == (1112, COMPILED)
    assert list(map(says_every_run_compiles, tiny.told)) == [True]
    assert tiny.files() == []


def test_a_disk_that_fills_up_leaves_no_file_and_takes_the_promise_back(tiny, monkeypatch):
    def fill_up(path, contents):
        with path.open("wb") as file:
            file.write(contents[:100])
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(Path, "write_bytes", fill_up)
    assert tiny.run() == (1112, COMPILED)
    assert list(map(says_every_run_compiles, tiny.told)) == [False, True]
    assert tiny.files() == []


def test_a_numba_without_the_private_parts_compiles_every_time(tiny, monkeypatch):
    monkeypatch.delattr(caching, "CompileResultCacheImpl")
    assert tiny.run() == (1112, COMPILED)
    (line,) = tiny.told
    assert "every run will compile" in line
    assert tiny.files() == []


def test_processes_that_start_cold_together_compile_each_signature_once(tiny):
    arguments = ["1", "1", "1.5"]
    code = "from tiny.outer import total; print(flush=True); "
    code += "print(total(eval(input())), len(total.stats.cache_misses))"
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        words = [sys.executable, "-c", code]
        processes = [
            stack.enter_context(subprocess.Popen(words, cwd=tiny.root.parent, **pipes))
            for _ in arguments
        ]
        for process in processes:
            process.stdout.readline()
        for process, argument in zip(processes, arguments, strict=True):
            print(argument, file=process.stdin, flush=True)
        answers = sorted(process.stdout.read() for process in processes)
    assert answers == ["1112 0\n", "1112 1\n", "1113.0 1\n"]
    total = tiny.load().total
    assert (total(1), total(1.5), total.stats.cache_misses) == (1112, 1113.0, {})
    assert len(tiny.files()) == 2


def test_a_process_that_was_paused_while_compiling_is_not_waited_for_long(tiny, monkeypatch):
    monkeypatch.setattr(_kernel_cache, "_PATIENCE_SECONDS", 0.05)
    with tiny.load().total.cache.taking_turn((numba.int64,)):
        assert tiny.run() == (1112, COMPILED)
