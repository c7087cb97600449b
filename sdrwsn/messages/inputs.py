"""What a source's messages are read from: an iterable, standard input, UDP or ZeroMQ."""

import os
import select
import socket
import struct
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from typing import TypeAlias

import zmq

from sdrwsn._errors import InputError, RunError
from sdrwsn.messages.addresses import STANDARD_STREAM, Address, parse_address
from sdrwsn.messages.message import MAX_MESSAGE_BYTES
from sdrwsn.stream.peers import log
from sdrwsn.stream.sockets import Socket
from sdrwsn.stream.tasks import POLL_SECONDS

Reading: TypeAlias = bytes | int
"""A message, or how many have been dropped. A quiet input gives 0, so that it can be stopped."""

_STANDARD_INPUT = 0
_SO_MEMINFO, _MEMINFO = 55, struct.Struct("9I")  # Linux's figures of a socket. The last is drops.
_UDP_BUFFER_BYTES = 2**22  # For a burst, while other threads have the interpreter.


class Input(ABC):
    can_wait = True
    """Whether its sender is held back while it is not being read."""

    def __init__(self, source: str) -> None:
        self._source, self._has_warned = source, False

    @abstractmethod
    def __iter__(self) -> Iterator[Reading]: ...

    def close(self) -> None:  # noqa: B027 (most have nothing to close)
        pass

    def _unless_too_long(self, data: bytes) -> Reading:
        """One bad line must not end a network that others use."""
        if len(data) <= MAX_MESSAGE_BYTES:
            return data
        if not self._has_warned:
            self._has_warned = True
            log.warning("%s drops messages of more than %d bytes", self._source, MAX_MESSAGE_BYTES)
        return 1


def open_input(source: str, text: str) -> Input:
    if text == STANDARD_STREAM:
        return Lines(source, _STANDARD_INPUT)
    address = parse_address(text, output=False)
    return (Datagrams if address.scheme == "udp" else ZmqMessages)(source, address)


class OwnIterable(Input):
    def __init__(self, source: str, messages: Iterable[bytes]) -> None:
        super().__init__(source)
        self._label = f"send[{source!r}]"
        can_iterate = isinstance(messages, Iterable) or hasattr(messages, "__getitem__")
        if not can_iterate or isinstance(messages, str | bytes | bytearray | memoryview | Mapping):
            raise InputError(
                f"{self._label} must be an iterable of bytes, such as a list, or a generator "
                f"function that has been called; not {type(messages).__name__}"
            )
        self._messages = messages

    def __iter__(self) -> Iterator[Reading]:
        for number, item in enumerate(self._items()):
            if not isinstance(item, bytes | bytearray | memoryview):
                remedy = "; use its .encode()" if isinstance(item, str) else ""
                raise InputError(
                    f"{self._label}: message {number} is {type(item).__name__}, not bytes{remedy}"
                )
            if (size := memoryview(item).nbytes) > MAX_MESSAGE_BYTES:
                raise InputError(
                    f"{self._label}: message {number} has {size} bytes; the limit is "
                    f"{MAX_MESSAGE_BYTES}"
                )
            yield bytes(item)  # A copy, since its owner may fill the same buffer again.

    def _items(self) -> Iterator[object]:
        try:
            for item in self._messages:  # noqa: UP028 (`yield from` would close a user's generator)
                yield item
        except GeneratorExit:
            raise
        except BaseException as error:
            raise RunError(f"{self._label} failed: {type(error).__name__}: {error}") from error


class Lines(Input):
    """Each line without its ending, which may be that of Windows."""

    def __init__(self, source: str, descriptor: int) -> None:
        super().__init__(source)
        self._descriptor = descriptor

    def __iter__(self) -> Iterator[Reading]:
        rest = b""
        while (piece := self._read()) != b"":
            *lines, rest = (rest + (piece or b"")).split(b"\n")
            rest = rest[: MAX_MESSAGE_BYTES + 2]  # Enough to know that it is too long.
            for line in lines:
                yield self._unless_too_long(line.removesuffix(b"\r"))
            yield 0
        if rest:
            yield self._unless_too_long(rest)

    def _read(self) -> bytes | None:
        # Not through sys.stdin, whose lock a waiting thread would still hold when Python exits.
        try:
            if select.select([self._descriptor], [], [], POLL_SECONDS)[0]:
                return os.read(self._descriptor, 65_536)
        except OSError as error:
            raise RunError(f"cannot read standard input: {error.strerror}") from None
        return None


class Datagrams(Input):
    can_wait = False

    def __init__(self, source: str, address: Address) -> None:
        super().__init__(source)
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        self._socket = socket.socket(family, socket.SOCK_DGRAM)
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, _UDP_BUFFER_BYTES)
        self._socket.settimeout(POLL_SECONDS)
        try:
            self._socket.bind((address.host, address.port))
        except (OSError, UnicodeError) as error:
            self._socket.close()
            raise InputError(f"{source} cannot listen on {address}: {error}") from None

    def __iter__(self) -> Iterator[Reading]:
        counted = 0
        while True:
            with suppress(TimeoutError):
                yield self._socket.recv(MAX_MESSAGE_BYTES)
            dropped = self._dropped_by_kernel()
            yield (dropped - counted) % 2**32
            counted = dropped

    def close(self) -> None:
        self._socket.close()

    def _dropped_by_kernel(self) -> int:
        with suppress(OSError, struct.error):
            if sys.platform == "linux":
                figures = self._socket.getsockopt(socket.SOL_SOCKET, _SO_MEMINFO, _MEMINFO.size)
                return _MEMINFO.unpack(figures)[-1]
        return 0


class ZmqMessages(Input):
    """From any number of PUSH sockets. The frames of a multipart message are joined."""

    def __init__(self, source: str, address: Address) -> None:
        super().__init__(source)
        self._socket = Socket(zmq.PULL, str(address), bind=True)

    def __iter__(self) -> Iterator[Reading]:
        while True:
            frames = self._socket.poll()
            yield 0 if frames is None else self._unless_too_long(b"".join(frames))

    def close(self) -> None:
        self._socket.close()
