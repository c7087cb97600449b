"""Keeping a part running with systemd."""

import math
import os
import subprocess
import sys
from collections.abc import Mapping, Sequence
from pathlib import Path

from sdrwsn._processes import RUN_MODULE
from sdrwsn.testbed.attendant import Attendant, Care
from sdrwsn.testbed.supervisor import STOP_SECONDS

_LEAST_WATCHDOG_SECONDS = 20  # Python must start within it, on a small and busy board.


def unit_text(
    description: str,
    command: Sequence[str],
    folder: Path,
    care: Care,
    environment: Mapping[str, str],
) -> str:
    # Through sh, because systemd takes no quotes or backslashes in the program's own path.
    script = 'cd "$1" || exit; shift; exec "$@"'
    attendant = [sys.executable, "-c", RUN_MODULE, Attendant.__module__, *care.words()]
    words = ["/bin/sh", "-c", script, "sh", str(folder), *attendant, *command]
    variables = "".join(f"Environment={_quoted(f'{k}={v}')}\n" for k, v in environment.items())
    return (
        "[Unit]\n"
        f"Description={description.replace('%', '%%').replace(chr(92), '/')}\n"
        "StartLimitIntervalSec=0\n\n"
        "[Service]\n"
        f"ExecStart={' '.join(_quoted(word).replace('$', '$$') for word in words)}\n"
        f"{variables}"
        "Restart=on-failure\n"
        "RestartSec=1\n"
        f"WatchdogSec={max(_LEAST_WATCHDOG_SECONDS, math.ceil(care.stuck_seconds))}\n"
        "WatchdogSignal=SIGKILL\n"
        f"TimeoutStopSec={STOP_SECONDS}\n"
    )


class Systemd:
    """The system's manager for root, and the user's for anyone else."""

    def __init__(self, unit: str) -> None:
        self._unit = f"{unit}.service"
        folder = "/etc/systemd/system" if os.geteuid() == 0 else "~/.config/systemd/user"
        self._path = Path(folder).expanduser() / self._unit

    @staticmethod
    def is_usable() -> bool:
        """A user's units outlive the SSH session only if that user may linger."""
        if not Path("/run/systemd/system").is_dir() or _systemctl("show-environment").returncode:
            return False
        return (
            os.geteuid() == 0
            or not _quietly("loginctl", "--no-ask-password", "enable-linger").returncode
        )

    def start(self, text: str) -> None:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._path.write_text(text)
        for arguments in (["daemon-reload"], ["start", self._unit]):
            if (done := _systemctl(*arguments)).returncode:
                raise OSError(f"systemctl {arguments[0]}: {done.stderr.strip()}")

    def state(self) -> str:
        state = _systemctl("is-active", self._unit).stdout.strip()
        return {"active": "running", "activating": "restarting"}.get(state, "stopped")

    def stop(self) -> None:
        _systemctl("stop", self._unit)
        self._path.unlink(missing_ok=True)
        _systemctl("daemon-reload")
        _systemctl("reset-failed", self._unit)


def _systemctl(*arguments: str) -> "subprocess.CompletedProcess[str]":
    scope = [] if os.geteuid() == 0 else ["--user"]
    return _quietly("systemctl", *scope, *arguments)


def _quietly(*command: str) -> "subprocess.CompletedProcess[str]":
    try:
        return subprocess.run(command, capture_output=True, text=True, check=False)
    except FileNotFoundError as error:
        return subprocess.CompletedProcess(command, 127, "", str(error))


def _quoted(word: str) -> str:
    escaped = word.replace("\\", "\\\\").replace('"', '\\"').replace("%", "%%").replace("\n", "\\n")
    return f'"{escaped}"'
