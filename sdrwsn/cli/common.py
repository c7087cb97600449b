"""What the commands share: options, output and the handling of errors."""

import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated

import typer

from sdrwsn._errors import InputError, InputWarning, RunError

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]
Force = Annotated[bool, typer.Option("--force", help="Replace existing output.")]


def print_json(value: object) -> None:
    import msgspec

    print(msgspec.json.format(msgspec.json.encode(value)).decode())


def tell(message: str) -> None:
    """A line on standard error. Control characters from users' files are shown, not obeyed."""
    shown = "".join(c if c.isprintable() or c == "\n" else ascii(c)[1:-1] for c in message)
    print(f"sdrwsn: {shown}", file=sys.stderr)


@contextmanager
def reporting_errors() -> Iterator[None]:
    """Turn errors and warnings into one-line messages, and errors into the exit status."""
    with warnings.catch_warnings():
        warnings.simplefilter("default", InputWarning)
        warnings.showwarning = lambda message, *_, **__: tell(f"warning: {message}")
        try:
            yield
        except InputError as error:
            tell(str(error))
            raise typer.Exit(2) from None
        except (RunError, OSError) as error:
            if os.environ.get("SDRWSN_TRACEBACK"):
                raise
            tell(str(error))
            raise typer.Exit(1) from None
        except KeyboardInterrupt:
            tell("interrupted; everything has been stopped")
            raise typer.Exit(130) from None
