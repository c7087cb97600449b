"""Where the destination's messages go: JSON lines, UDP or ZeroMQ. See docs/messages.md."""

import base64
import errno
import json
import os
import socket
import time
from abc import ABC, abstractmethod
from contextlib import suppress
from pathlib import Path
from typing import Any

import zmq

from sdrwsn._checks import check_writable
from sdrwsn._errors import InputError
from sdrwsn.messages.addresses import STANDARD_STREAM, Address, parse_address
from sdrwsn.messages.message import Message
from sdrwsn.stream.peers import log
from sdrwsn.stream.sockets import Socket
from sdrwsn.stream.tasks import PartFailed

LINES_VERSION = 1
_STANDARD_OUTPUT = 1
_NOTICE_MILLISECONDS = 500  # A reader that is already trying has connected by then.


class Undeliverable(Exception):
    """This message cannot be passed on, though a later one may be. It counts as dropped."""


class OutputClosed(PartFailed):
    """No message can be passed on any more. The run stops, with its result so far."""


class Output(ABC):
    @abstractmethod
    def __call__(self, message: Message) -> None: ...

    def close(self) -> None:  # noqa: B027 (some have nothing to close)
        pass


def open_output(text: str) -> Output:
    if text == STANDARD_STREAM:
        return StandardOutput()
    address = parse_address(text, output=True)
    return Datagrams(address) if address.scheme == "udp" else ZmqMessages(address)


def describe(message: Message) -> dict[str, Any]:
    return {
        "version": LINES_VERSION,
        "source": message.source,
        "number": message.number,
        "time_s": round(message.time_s, 6),
        "latency_s": round(message.latency_s, 6),
        "lost_before": message.lost_before,
        "unix_time": round(time.time(), 3),
    }


def json_line(message: Message) -> bytes:
    """All ASCII, so that no message can break a line or steer a terminal."""
    try:
        content = {"text": message.data.decode()}
    except UnicodeDecodeError:
        content = {"base64": base64.b64encode(message.data).decode()}
    return json.dumps(describe(message) | content).encode() + b"\n"


def _write_all(descriptor: int, data: bytes) -> None:
    while data:
        data = data[os.write(descriptor, data) :]


class StandardOutput(Output):
    def __call__(self, message: Message) -> None:
        try:  # Past sys.stdout, which points at standard error while users' code runs.
            _write_all(_STANDARD_OUTPUT, json_line(message))
        except OSError as error:
            cause = "its reader has closed it" if error.errno == errno.EPIPE else error.strerror
            raise OutputClosed(f"cannot write messages to standard output: {cause}") from None


class LinesFile(Output):
    """Untouched until the first message or `begin`, so that a refused run replaces nothing."""

    def __init__(self, path: Path, *, append: bool) -> None:
        check_writable(path)
        self._path, self._flags = path, os.O_APPEND | (0 if append else os.O_TRUNC)
        self._descriptor: int | None = None

    def begin(self) -> int:
        if self._descriptor is None:
            self._descriptor = os.open(self._path, os.O_WRONLY | os.O_CREAT | self._flags, 0o666)
        return self._descriptor

    def __call__(self, message: Message) -> None:
        size = None
        try:
            size = os.fstat(self.begin()).st_size
            _write_all(self.begin(), json_line(message))
        except OSError as error:
            if size is not None:
                with suppress(OSError):  # Half a line would spoil the next one too.
                    os.ftruncate(self.begin(), size)
            raise Undeliverable(f"cannot write {self._path}: {error.strerror}") from None

    def close(self) -> None:
        if self._descriptor is not None:
            os.close(self._descriptor)


class Datagrams(Output):
    def __init__(self, address: Address) -> None:
        self._address = address
        family = socket.AF_INET6 if ":" in address.host else socket.AF_INET
        try:
            self._target = socket.getaddrinfo(address.host, address.port, family)[0][-1]
        except (OSError, UnicodeError) as error:
            raise InputError(f"cannot send messages to {address}: {error}") from None
        self._socket = socket.socket(family, socket.SOCK_DGRAM)

    def __call__(self, message: Message) -> None:
        data = json_line(message) if self._address.as_json else message.data
        try:
            self._socket.sendto(data, self._target)
        except OSError as error:
            raise Undeliverable(f"cannot send to {self._address}: {error.strerror}") from None

    def close(self) -> None:
        self._socket.close()


class ZmqMessages(Output):
    """To a PULL socket, as two frames: the description in JSON, and the bytes."""

    def __init__(self, address: Address) -> None:
        self._socket, self._has_sent = Socket(zmq.PUSH, str(address), bind=True), False

    def __call__(self, message: Message) -> None:
        if not self._has_sent and not self._socket.raw.poll(_NOTICE_MILLISECONDS, zmq.POLLOUT):
            log.warning("messages are waiting for a PULL socket at %s", self._socket.address)
        self._socket.send([json.dumps(describe(message)).encode(), message.data])
        self._has_sent = True

    def close(self) -> None:
        self._socket.close(drain=True)
