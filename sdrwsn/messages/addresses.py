"""Where messages come from and go to, as users write it. See docs/messages.md."""

import re
from typing import NamedTuple

from sdrwsn._errors import InputError

STANDARD_STREAM = "-"
FROM_PYTHON = "python"
"""Stands in a flowgraph for an iterable that `run` is given."""
_SOCKET = re.compile(r"(udp|tcp)://(?:([\w.-]*|\[[\da-fA-F:.]+\]):)?([0-9]{1,5})(\?json)?")


class Address(NamedTuple):
    scheme: str
    """udp, or ZeroMQ's tcp or ipc."""
    host: str
    """For ipc, the path."""
    port: int = 0
    as_json: bool = False

    def __str__(self) -> str:
        host = f"[{self.host}]" if ":" in self.host and self.port else self.host
        return f"{self.scheme}://{host}" + (f":{self.port}" if self.port else "")


def parse_address(text: str, *, output: bool) -> Address:
    """A socket's address, on loopback unless it names a host."""
    if text.startswith("ipc://") and text != "ipc://" and text.isprintable():
        return Address("ipc", text.removeprefix("ipc://"))
    match = _SOCKET.fullmatch(text)
    if not match or not 0 < int(match[3]) < 65_536:
        stream = "output" if output else "input"
        raise InputError(
            f"{text!r} is not - for standard {stream}, udp://[HOST:]PORT, or ZeroMQ's "
            "tcp://[HOST:]PORT or ipc://PATH"
        )
    if match[4] and not (output and match[1] == "udp"):
        raise InputError(f"{text!r}: only datagrams that go out take ?json")
    host = "127.0.0.1" if match[2] in (None, "", "localhost") else match[2].strip("[]")
    return Address(match[1], host, int(match[3]), bool(match[4]))
