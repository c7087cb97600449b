"""Running sources through chains, alone or side by side."""

from collections.abc import Callable
from functools import partial

from typing_extensions import Self

from sdrwsn._errors import InputError
from sdrwsn.stream.block import Block, Chain, Source, check_ports
from sdrwsn.stream.tasks import check_stop, run_tasks


def pump(source: Source, *blocks: Block) -> None:
    """Push all of `source` through `blocks` on this thread, then flush and close them."""
    with source, Chain(*blocks) as chain:
        check_ports(source, chain)
        for chunk in source:
            check_stop()
            for _ in chain.process(chunk):
                pass
        for _ in chain.flush():
            pass


class Graph:
    """Chains that run side by side, a thread each, usually joined by ZeroMQ edges."""

    def __init__(self) -> None:
        self._tasks: dict[str, Callable[[], None]] = {}

    def add(self, name: str, source: Source, *blocks: Block) -> Self:
        """Add `source` feeding `blocks`. `name` appears in error messages."""
        if name in self._tasks:
            raise InputError(f"the graph already has a chain named {name!r}")
        if not isinstance(source, Source):
            raise InputError(f"chain {name!r} must start with a Source, not {source!r}")
        chain = Chain(*blocks)
        check_ports(source, chain)
        self._tasks[name] = partial(pump, source, chain)
        return self

    def run(self) -> None:
        """Run until every source has ended. A failure or Ctrl-C stops all chains, and is raised."""
        run_tasks(self._tasks)
