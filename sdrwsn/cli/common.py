"""What the commands share: options, output and the handling of errors."""

import json
import logging
import os
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, redirect_stdout
from typing import Annotated

import typer

from sdrwsn._errors import InputError, InputWarning, RunError
from sdrwsn._text import printable
from sdrwsn._units import Kind, parse_quantity

Json = Annotated[bool, typer.Option("--json", help="Print one JSON object on standard output.")]
Force = Annotated[bool, typer.Option("--force", help="Replace existing output.")]
Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="table.key=VALUE", help="Change a flowgraph key; repeatable."),
]


def quantity(kind: Kind) -> Callable[[str], float]:
    """The `parser` of an option that takes a rate, a frequency or a time."""

    def parse(text: str) -> float:
        try:
            return parse_quantity(text, kind)
        except InputError as error:
            raise typer.BadParameter(str(error)) from None

    return parse


def print_json(value: object) -> None:
    """In ASCII, which is valid JSON in any terminal's encoding."""
    from sdrwsn._json import encode_json

    print(json.dumps(json.loads(encode_json(value)), indent=2))


def tell(message: str) -> None:
    print(f"sdrwsn: {printable(message)}", file=sys.stderr)


def printing_to_stderr() -> AbstractContextManager[object]:
    """For work that runs users' parts: what they print must not get into the result."""
    return redirect_stdout(sys.stderr)


def log_events() -> None:
    """For a part that runs for long: its events go to standard error, with the time."""

    class Teller(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            tell(f"{time.strftime('%F %T')} {record.getMessage()}")

    logger = logging.getLogger("sdrwsn")
    logger.handlers, logger.propagate = [Teller()], False
    logger.setLevel(logging.INFO)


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
        except UnicodeEncodeError as error:
            tell(
                f"'{error.object[:200]}' is not {error.encoding} text; use a UTF-8 name and locale"
            )
            raise typer.Exit(2) from None
        except (RunError, OSError) as error:
            if os.environ.get("SDRWSN_TRACEBACK"):
                raise
            tell(str(error))
            raise typer.Exit(1) from None
        except KeyboardInterrupt:
            tell("interrupted; everything has been stopped")
            raise typer.Exit(130) from None
