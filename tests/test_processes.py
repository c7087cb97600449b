"""What a child process promises, whoever starts it."""

import os
import sys
from contextlib import closing
from functools import partial

import pytest

import sdrwsn
from sdrwsn._processes import Child, ChildEnded

RAISE = "import sdrwsn; raise sdrwsn.{}('one\\ntwo')"


class FailsToUnpickle:
    def __init__(self, kind):
        self.kind = kind

    def __reduce__(self):
        return exec, (RAISE.format(self.kind), {})


def answers(*calls):
    with closing(Child("test")) as child:
        for call in calls:
            child.start(call)
            yield child.answer()


def file_of(module):
    return partial(eval, f"__import__({module!r}).__file__", {})


@pytest.mark.parametrize("kind", ["InputError", "RunError"])
def test_an_error_keeps_its_kind_and_its_lines(kind):
    failures = answers(partial(exec, RAISE.format(kind), {}), FailsToUnpickle(kind))
    assert [(type(f), str(f)) for f in failures] == [(getattr(sdrwsn, kind), "one\ntwo")] * 2


def test_any_other_error_is_named_and_the_child_carries_on():
    failure, after = answers(partial(int, "x"), partial(int, "7"))
    assert isinstance(failure, sdrwsn.RunError)
    assert str(failure).startswith("ValueError: invalid literal")
    assert after == 7


def test_printing_goes_to_standard_error_and_spoils_no_answer(capfd):
    assert list(answers(partial(print, "python"), partial(os.write, 1, b"driver"))) == [None, 6]
    assert capfd.readouterr() == ("", "python\ndriver")


def test_the_parents_modules_are_found_but_shadow_nothing(tmp_path, monkeypatch):
    for name in ("mine", "colorsys"):
        (tmp_path / f"{name}.py").touch()
    monkeypatch.syspath_prepend(tmp_path)
    mine, standard = answers(file_of("mine"), file_of("colorsys"))
    assert mine == str(tmp_path / "mine.py")
    assert not standard.startswith(str(tmp_path))


def test_it_imports_this_package_and_nothing_from_the_current_folder(tmp_path, monkeypatch):
    (tmp_path / "other" / "sdrwsn").mkdir(parents=True)
    (tmp_path / "other" / "sdrwsn" / "__init__.py").touch()
    (tmp_path / "stray.py").touch()
    monkeypatch.setenv("PYTHONPATH", str(tmp_path / "other"))
    monkeypatch.setattr(sys, "path", [entry for entry in sys.path if entry])
    monkeypatch.chdir(tmp_path)
    package, stray = answers(file_of("sdrwsn"), file_of("stray"))
    assert package == sdrwsn.__file__
    assert "No module named 'stray'" in str(stray)


def test_a_child_that_ends_without_answering_gives_its_status():
    with pytest.raises(ChildEnded, match="status 3"):
        list(answers(partial(os._exit, 3)))


def test_a_call_may_tidy_up_before_the_child_is_killed(tmp_path):
    tidied = tmp_path / "tidied"
    handler = f"lambda *_: (time.sleep(0.1), open({str(tidied)!r}, 'w').close())"
    child = Child("test")
    child.start(partial(exec, f"import signal, time; signal.signal(15, {handler})", {}))
    assert child.answer() is None
    child.close(grace_s=100)
    assert tidied.exists()
