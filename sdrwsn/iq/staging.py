"""Output that appears whole or not at all."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from sdrwsn._errors import InputError, RunError
from sdrwsn.iq.file_map import FileMap


@contextmanager
def staged(targets: Sequence[Path], source: FileMap, *, overwrite: bool) -> Iterator[Path]:
    """A scratch folder beside `targets`. On success, its files of the same names replace them."""
    _check_targets(targets, source, overwrite)
    try:
        targets[0].parent.mkdir(parents=True, exist_ok=True)
        scratch = tempfile.TemporaryDirectory(prefix=".sdrwsn-", dir=targets[0].parent)
    except OSError as error:
        raise InputError(f"{targets[0]}: cannot be created: {error.strerror}") from error
    with scratch as folder:
        try:
            yield Path(folder)
            _check_targets(targets, source, overwrite)
            for target in targets:
                Path(folder, target.name).replace(target)
        except (OSError, RunError) as error:
            cause = error if isinstance(error, OSError) else error.__cause__
            if not isinstance(cause, OSError):
                raise
            raise RunError(
                f"{targets[0]}: was not written: {cause.strerror}; "
                "check the free space, or write elsewhere"
            ) from error


def _check_targets(targets: Sequence[Path], source: FileMap, overwrite: bool) -> None:
    for target in filter(os.path.lexists, targets):
        if target.exists() and any(target.samefile(file.on_disk) for file in source.files):
            raise InputError(f"{target}: is part of the input; choose another name for the output")
        if target.exists() and not target.is_file():
            raise InputError(f"{target}: is not a regular file; name a file for the output")
        if not overwrite:
            raise InputError(f"{target}: already exists; choose another name or pass --force")
