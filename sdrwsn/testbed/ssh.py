"""Running commands on a host, through the system's OpenSSH and the user's own configuration."""

import shlex
import subprocess
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from sdrwsn._errors import InputError, RunError

_SSH_FAILED = 255
_OPTIONS = ("BatchMode=yes", "ConnectTimeout=4", "ServerAliveInterval=3", "ServerAliveCountMax=3")


class UnreachableError(RunError):
    pass


@dataclass(frozen=True)
class Remote:
    name: str
    target: str
    config: Path | None

    def command(self, script: str, arguments: Sequence[str]) -> list[str]:
        """`script` is ours. Users' text goes in as its arguments, so no shell reads it as code."""
        options = [word for option in _OPTIONS for word in ("-o", option)]
        options += ["-F", str(self.config)] if self.config else []
        remote = shlex.join(["sh", "-c", script, "sh", *arguments])
        return ["ssh", "-T", *options, "--", self.target, remote]

    def start(
        self, script: str, arguments: Sequence[str], output: IO[bytes] | None = None
    ) -> "subprocess.Popen[bytes]":
        try:
            return subprocess.Popen(
                self.command(script, arguments),
                stdin=subprocess.PIPE,
                stdout=output or subprocess.PIPE,
                stderr=subprocess.PIPE,
            )
        except FileNotFoundError:
            raise InputError("deploy needs OpenSSH: sudo apt-get install openssh-client") from None

    def run(
        self, script: str, arguments: Sequence[str], given: bytes, output: IO[bytes] | None = None
    ) -> bytes:
        """What the script prints, unless that goes to `output`."""
        with self.start(script, arguments, output) as process:
            try:
                printed, errors = process.communicate(given)
            finally:
                process.kill()
        cause = " ".join(errors.decode(errors="replace").strip().splitlines()[-3:])
        if process.returncode == _SSH_FAILED:
            raise UnreachableError(f"host {self.name} is unreachable: {cause}")
        if process.returncode:
            raise RunError(f"host {self.name}: {cause or f'exit status {process.returncode}'}")
        return printed or b""
