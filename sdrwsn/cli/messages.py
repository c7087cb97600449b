"""The options that carry live messages in and out."""

import re
from collections.abc import Iterator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sdrwsn._errors import InputError
from sdrwsn.messages.addresses import STANDARD_STREAM

if TYPE_CHECKING:
    from sdrwsn.config.flowgraph import Flowgraph
    from sdrwsn.messages.outputs import Output

MessagesFrom = Annotated[
    list[str] | None,
    typer.Option(
        metavar="[SOURCE=]ADDRESS",
        help="A source sends messages: - for lines of standard input, udp://[HOST:]PORT, or "
        "ZeroMQ's tcp://[HOST:]PORT; repeatable.",
    ),
]
MessagesTo = Annotated[
    str | None,
    typer.Option(
        metavar="ADDRESS",
        help="Where messages go: JSON lines to - or a file, udp://[HOST:]PORT, or "
        "ZeroMQ's tcp://[HOST:]PORT.",
    ),
]
_STATE_FILE = "messages.jsonl"
# A mistyped address is refused, and not taken for the name of a file.
_MEANT_AS_SOCKET = re.compile(r"\w+://|(udp|tcp|ipc|zmq):|([\w.]*:)?\d+$", re.IGNORECASE)


def with_inputs(flowgraph: "Flowgraph", options: Sequence[str], own: str = "") -> "Flowgraph":
    """An option that names no source is for `own`, or else for the next with nothing to send."""
    if not options:
        return flowgraph
    from sdrwsn.config.loading import load_flowgraph
    from sdrwsn.network.messaging import free_sources

    pairs = [o.split("=", 1) if "=" in o.partition("://")[0] else [own, o] for o in options]
    named = [name for name, _ in pairs if name]
    if twice := [name for name in named if named.count(name) > 1]:
        raise InputError(f"--messages-from gives {twice[0]} two inputs; a source reads one")
    free = [name for name in free_sources(flowgraph) if name not in named]
    if len(pairs) - len(named) > len(free):
        raise InputError(
            f"--messages-from: each of the {flowgraph.network.sources} source(s) already has "
            "something to send; name one, as in source-1=-, or raise network.sources"
        )
    inputs = flowgraph.payload.messages_from | {n or free.pop(0): text for n, text in pairs}
    return load_flowgraph(flowgraph, {"payload.messages_from": inputs})


def for_node(
    flowgraph: "Flowgraph", name: str, inputs: Sequence[str], output: str | None
) -> "Flowgraph":
    """A part started by hand needs only the option that concerns it."""
    from sdrwsn.network.messaging import expecting_messages

    flowgraph = with_inputs(flowgraph, inputs, name if name.startswith("source-") else "")
    return expecting_messages(flowgraph) if output else flowgraph


def choose_output(
    flowgraph: "Flowgraph", option: str | None, state: Path | None = None
) -> tuple["Flowgraph", str | None]:
    """Where messages go, if there are any, and the flowgraph with no output of its own."""
    from sdrwsn.config.loading import load_flowgraph

    payload = flowgraph.payload
    if option is not None and not payload.messages_from:
        raise InputError("--messages-to needs a source of messages; add --messages-from")
    if not payload.messages_from:
        return flowgraph, None
    usual = STANDARD_STREAM
    if state:
        state.mkdir(parents=True, exist_ok=True)
        usual = str(state / _STATE_FILE)
    address = option or payload.messages_to or usual
    return load_flowgraph(flowgraph, {"payload.messages_to": None}), address


@contextmanager
def opened_output(
    address: str | None,
    force: bool,
    *,
    others: Sequence[str | Path | None] = (),
    append: bool = False,
) -> Iterator["Output | None"]:
    if address is None:
        yield None
        return
    from sdrwsn.messages.outputs import LinesFile, open_output

    if address == STANDARD_STREAM or _MEANT_AS_SOCKET.match(address):
        with closing(open_output(address)) as output:
            yield output
        return
    path = Path(address)
    if any(name and Path(name).resolve() == path.resolve() for name in others):
        raise InputError(f"{path} has another use in this run; write the messages elsewhere")
    if path.is_file() and not (force or append):
        raise InputError(f"{path} exists; pass --force to replace it")
    with closing(LinesFile(path, append=append)) as file:
        yield file
        file.begin()  # A run that delivered nothing must not leave an earlier one's lines.
