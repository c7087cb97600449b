"""Each part's word to the monitor that it is alive, and what it has done."""

import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from sdrwsn._errors import InputError
from sdrwsn.stream.peers import HELLO_SECONDS, Endpoint, Spoke, log

_NEWCOMER_SECONDS = 3.0  # Time to connect, and for a first heartbeat to be answered.


class Vitals:
    """`read` gives a part's figures so far; the part replaces it once it has some."""

    def __init__(self) -> None:
        self.read: Callable[[], dict[str, Any]] = dict
        self.refusal: InputError | None = None

    def check(self, _: object = None) -> None:
        """A new part that the receiver refuses must not go on transmitting."""
        if self.refusal:
            raise self.refusal


@contextmanager
def heartbeat(monitor: Endpoint | None, name: str) -> Iterator[Vitals]:
    """Beats on a thread of its own, so that a part that is stuck can be told from a dead one."""
    vitals, stop = Vitals(), threading.Event()
    if monitor is None:
        yield vitals
        return
    spoke, boot = Spoke(monitor, name), uuid.uuid4().hex

    newcomer_until = time.monotonic() + _NEWCOMER_SECONDS

    def beat() -> None:
        logged = ""
        while not stop.wait(HELLO_SECONDS / 2):
            spoke.hello(boot=boot, figures=vitals.read())
            try:
                spoke.receive(wait=False)
            except InputError as refusal:
                # Later on, it is the receiver that is the newcomer, and the one in the wrong.
                if time.monotonic() < newcomer_until:
                    vitals.refusal = refusal
                elif str(refusal) != logged:
                    log.warning("%s", logged := str(refusal))

    thread = threading.Thread(target=beat, name=f"{name} heartbeat", daemon=True)
    thread.start()
    finished = False
    try:
        yield vitals
        finished = True
    finally:
        stop.set()
        thread.join()
        if finished:
            spoke.hello(boot=boot, figures=vitals.read(), finished=True)
        spoke.close(drain=finished)
