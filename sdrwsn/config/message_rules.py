"""Rules for the keys that make sources send messages."""

from collections.abc import Iterator

from sdrwsn._errors import InputError
from sdrwsn._text import suggestion
from sdrwsn.config.flowgraph import Derived, Flowgraph
from sdrwsn.messages.addresses import FROM_PYTHON, STANDARD_STREAM, parse_address
from sdrwsn.messages.framing import LEAST_PAYLOAD_BYTES


def message_problems(flowgraph: Flowgraph, derived: Derived) -> Iterator[str]:
    payload, sources = flowgraph.payload, derived.topology.groups["source"]
    files = dict(zip(sources, payload.files, strict=False))
    for name, address in payload.messages_from.items():
        if name not in sources:
            yield f"there is no source {name!r} to send messages; {suggestion(name, sources)}"
        if files.get(name):
            yield f"{name} is given both messages and a file; a source sends one or the other"
        if address != FROM_PYTHON:
            yield from _address_problems(f"payload.messages_from.{name}", address, output=False)
    if payload.messages_to:
        yield from _address_problems("payload.messages_to", payload.messages_to, output=True)
    if payload.messages_from and (size := flowgraph.layout.payload_bytes) < LEAST_PAYLOAD_BYTES:
        yield (
            f"messages need frames of {LEAST_PAYLOAD_BYTES} payload bytes, and these have {size}; "
            "raise frame.symbols"
        )


def _address_problems(key: str, address: str, *, output: bool) -> Iterator[str]:
    try:
        if address != STANDARD_STREAM:
            parse_address(address, output=output)
    except InputError as error:
        yield f"{key}: {error}"
