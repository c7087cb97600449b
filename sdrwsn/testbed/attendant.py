"""Running one part for either supervisor: keeping its log, and ending it if it is stuck."""

import os
import select
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from types import FrameType
from typing import NamedTuple

from sdrwsn._disk import append_lines, note_of_dropped
from sdrwsn._pulse import PULSE_VARIABLE, SLOW_STEP

_SLOW_STEP_SECONDS = 300.0  # To start, compile or load a radio's firmware on a small board.
_LAST_WORDS_SECONDS = 2.0  # A part that was only paused closes its files in this.
_TICK_SECONDS = 0.25
_EXITING_SECONDS = 0.02  # A part that has closed its output is about to end.
_READ_BYTES = 2**14


class Care(NamedTuple):
    """How a part is looked after."""

    log: Path
    log_bytes: int
    stuck_seconds: float

    def words(self) -> list[str]:
        return [str(value) for value in self]


class Attendant:
    """From its making, SIGTERM is for the part, which gets its own; this stays to log its end."""

    def __init__(self, words: Sequence[str]) -> None:
        """`words` are those of a `Care`, and then the command."""
        log, log_bytes, stuck_seconds, *self._command = words
        self._care = Care(Path(log), int(log_bytes), float(stuck_seconds))
        self._dropped_bytes = 0
        self.told_to_stop = False
        signal.signal(signal.SIGTERM, self._note_stop)

    def run(self, pass_fds: Sequence[int] = ()) -> int:
        """Run the part to its end, and give its exit status."""
        pulses, pulse_end = os.pipe()
        os.set_blocking(pulse_end, False)
        with subprocess.Popen(
            self._command,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            env=os.environ | {PULSE_VARIABLE: str(pulse_end)},
            pass_fds=[*pass_fds, pulse_end],
        ) as part:
            assert part.stdout
            if self.told_to_stop:  # Just before the part was there to hear it.
                part.terminate()
            self._attend(part, part.stdout.fileno(), pulses)
        os.close(pulses)
        os.close(pulse_end)
        if part.returncode and not self.told_to_stop:
            self._say(f"ended with status {part.returncode}; restarting")
        return part.returncode

    def _attend(self, part: "subprocess.Popen[bytes]", output: int, pulses: int) -> None:
        pipes, stuck = [output, pulses], False
        allowed_s = left_s = max(_SLOW_STEP_SECONDS, self._care.stuck_seconds)
        while True:
            began, ended = time.monotonic(), part.poll() is not None
            wait_s = 0 if ended else _TICK_SECONDS if output in pipes else _EXITING_SECONDS
            ready = select.select(pipes, [], [], wait_s)[0]
            if output in ready:
                if printed := os.read(output, _READ_BYTES):
                    self._log(printed)
                else:
                    pipes.remove(output)
            elif ended:
                return
            # Time in which this was paused too is no fault of the part's.
            left_s -= min(time.monotonic() - began, 2 * _TICK_SECONDS)
            if pulses in ready and (heard := os.read(pulses, _READ_BYTES)) and not stuck:
                slow_s = _SLOW_STEP_SECONDS if heard.endswith(SLOW_STEP) else 0
                allowed_s = left_s = max(slow_s, self._care.stuck_seconds)
            if left_s < 0 and stuck:
                part.kill()
                part.wait()
                return
            if left_s < 0:
                self._say(f"stuck: no progress for {allowed_s:g} s")
                part.terminate()
                part.send_signal(signal.SIGCONT)
                stuck, left_s = True, _LAST_WORDS_SECONDS
            _reassure_systemd()

    def _say(self, text: str) -> None:
        self._log(f"sdrwsn: {time.strftime('%F %T')} {text}\n".encode())

    def _log(self, text: bytes) -> None:
        note = note_of_dropped(self._dropped_bytes) if self._dropped_bytes else b""
        try:
            append_lines(self._care.log, note + text, self._care.log_bytes)
            self._dropped_bytes = 0
        except OSError:
            self._dropped_bytes += len(text)

    def _note_stop(self, number: int, frame: FrameType | None) -> None:
        self.told_to_stop = True


def _reassure_systemd() -> None:
    """Its watchdog is for this program, as this one is for the part. See sd_notify(3)."""
    if address := os.environ.get("NOTIFY_SOCKET"):
        with suppress(OSError), socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
            address = "\0" + address[1:] if address.startswith("@") else address
            manager.sendto(b"WATCHDOG=1", socket.MSG_DONTWAIT, address)


if __name__ == "__main__":
    sys.exit(Attendant(sys.argv[1:]).run() != 0)
