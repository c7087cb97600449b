"""What goes beside a sweep's plot: its numbers, and the command that makes it again."""

import os
import shlex
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from sdrwsn._checks import check_writable
from sdrwsn._errors import InputError
from sdrwsn.experiments.sweep.outputs import OUTPUT_NAMES, as_csv, replace_file
from sdrwsn.experiments.sweep.result import SweepResult
from sdrwsn.report.plots import check_plot_path
from sdrwsn.report.sweep_curves import View


class FigureFiles:
    """A `path` with no suffix stands for a PDF and an SVG."""

    def __init__(self, result: SweepResult, path: Path) -> None:
        if path.is_dir():
            raise InputError(f"{path} is a folder; name the figure's file, such as {path}/ber.pdf")
        self._folder, self._path = result._folder, path
        self.images = [path] if path.suffix else [path.with_suffix(s) for s in (".pdf", ".svg")]
        self._table, self._script = path.with_suffix(".csv"), path.with_suffix(".sh")
        self.paths = [*self.images, self._table, *([self._script] if self._folder else [])]

    def check(self, *, overwrite: bool) -> None:
        for image in self.images:
            check_plot_path(image)
        for path in self.paths:
            check_writable(path)
            if path.name in OUTPUT_NAMES and path.with_name("sweep.json").exists():
                raise InputError(f"{path} belongs to a sweep; give the figure another name")
        for path in filter(os.path.lexists, () if overwrite else self.paths):
            raise InputError(f"{path} exists; pass --force to replace it")

    def write_beside(self, view: View) -> None:
        """A sweep that was never stored has no command."""
        ends = ("", "_low", "_high", *(("_theory",) if view.theory else ()))
        names = [figure + end for figure in view.figures for end in ends]
        rows = [
            point.settings | {name: getattr(point, name, None) for name in [*names, "frames"]}
            for point in view.points
        ]
        replace_file(self._table, as_csv(rows))
        if self._folder:
            options = view.options | {"out": self._path.absolute(), "force": True}
            line = command_line("plot", str(self._folder), options)
            replace_file(self._script, os.fsencode(f"{line}\n"))


def command_line(command: str, argument: str, options: Mapping[str, Any]) -> str:
    """For a POSIX shell. An option is a value, a list of them, a flag's truth, or None."""
    words = ["sdrwsn", command, f"./{argument}" if argument.startswith("-") else argument]
    for name, given in options.items():
        for value in given if isinstance(given, list | tuple) else [given]:
            if value is not None and value is not False:
                words += [f"--{name}"] if value is True else [f"--{name}", str(value)]
    return shlex.join(words)
