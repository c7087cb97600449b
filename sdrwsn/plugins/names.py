"""How a flowgraph names a class: `file.py:Class` or `package.module:Class`. Nothing is imported."""

import importlib.util
import inspect
import os
import sys
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

IN_PYTHON = "<python>"
"""Stands for the file of something that was given as an object, in what is stored."""


class ClassName(NamedTuple):
    home: str
    """A file or a module."""
    attribute: str

    @classmethod
    def parse(cls, text: object) -> "ClassName | None":
        if not isinstance(text, str) or "\0" in text:
            return None
        home, _, attribute = (piece.strip() for piece in text.rpartition(":"))
        valid = _is_dotted(attribute) and (home.endswith(".py") or _is_dotted(home))
        return cls(home, attribute) if valid else None

    @property
    def file(self) -> Path | None:
        return Path(self.home) if self.home.endswith(".py") else None

    def anchored(self, folder: Path) -> str:
        """With an absolute path. A module that is not installed is looked for in `folder`."""
        if self.file:
            home = os.path.expanduser(self.home)  # noqa: PTH111 (never raises)
            return f"{folder.absolute() / home}:{self.attribute}"
        package = self.home.partition(".")[0]
        path = folder.absolute().joinpath(*self.home.split("."))
        for file in (path.with_suffix(".py"), path / "__init__.py"):
            if os.path.isfile(file) and not _is_importable(package):  # noqa: PTH113 (never raises)
                return f"{file}:{self.attribute}"
        return f"{self.home}:{self.attribute}"


@dataclass(frozen=True)
class Withheld:
    """A class that stored data names. It cannot be imported until the user names it."""

    name: str


def is_factory(given: object) -> bool:
    """Whether `given` makes a part, rather than being one."""
    return inspect.isclass(given) or inspect.isroutine(given) or isinstance(given, partial)


def label_of(given: object) -> str:
    """For messages: the file or module, and the class."""
    if isinstance(given, Withheld):
        return given.name
    if isinstance(given, str):
        name = ClassName.parse(given)
        return f"{shown_path(name.home)}:{name.attribute}" if name and name.file else given
    maker = maker_of(given)
    functions = [maker, *getattr(maker, "__dict__", {}).values()]
    file = next((f.__code__.co_filename for f in functions if inspect.isfunction(f)), "")
    return f"{shown_path(file) if file.endswith('.py') else IN_PYTHON}:{name_of(given)}"


def name_of(given: object) -> str:
    return getattr(maker_of(given), "__name__", "part")


def maker_of(given: object) -> object:
    """The class or function that holds the code of `given`."""
    if isinstance(given, partial):
        return maker_of(given.func)
    return given if is_factory(given) else type(given)


def shown_path(path: str) -> str:
    """From the current folder, where it lies within that."""
    here = Path.cwd()
    return str(Path(path).relative_to(here)) if Path(path).is_relative_to(here) else path


def _is_dotted(text: str) -> bool:
    return all(word.isidentifier() for word in text.split("."))


def _is_importable(package: str) -> bool:
    return package in sys.modules or importlib.util.find_spec(package) is not None
