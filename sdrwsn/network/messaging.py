"""Setting up the messages of a run: their inputs, the way to each source, and the end."""

import tempfile
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path

from sdrwsn._errors import InputError, InputWarning
from sdrwsn.blocks.taps import Tap
from sdrwsn.config.flowgraph import Derived, Flowgraph
from sdrwsn.config.loading import load_flowgraph
from sdrwsn.messages.addresses import FROM_PYTHON, STANDARD_STREAM
from sdrwsn.messages.inbox import Inbox, Supply
from sdrwsn.messages.inputs import Input, OwnIterable, open_input
from sdrwsn.messages.remote import RemoteInbox, serving
from sdrwsn.network.job import Job
from sdrwsn.nodes.ending import Ending
from sdrwsn.nodes.message_source import frames_at_once
from sdrwsn.nodes.payload import Messages, Payload
from sdrwsn.stream.block import Block
from sdrwsn.stream.chunk import Chunk

Send = Mapping[str, Iterable[bytes]]

_PATIENCE_CYCLES = 1100  # Radios may start up to 1000 cycles apart.


def with_iterables(flowgraph: Flowgraph, send: Send | None) -> Flowgraph:
    """The flowgraph in which the sources that `send` names send messages."""
    if send is not None and not isinstance(send, Mapping):
        raise InputError(
            'send must map sources to iterables of bytes, as in {"source-1": readings()}; for '
            "files, set payload.files"
        )
    if not send:
        return flowgraph
    inputs = flowgraph.payload.messages_from | dict.fromkeys(map(str, send), FROM_PYTHON)
    return load_flowgraph(flowgraph, {"payload.messages_from": inputs})


def warn_of_idle_outputs(derived: Derived, has_folder: bool, has_callback: bool) -> None:
    if has_folder and derived.message_inputs and not any(derived.payload_files):
        problem = "--receive writes no file for a source of messages; use --messages-to"
        warnings.warn(problem, InputWarning, stacklevel=3)
    if (has_callback or derived.flowgraph.payload.messages_to) and not derived.message_inputs:
        problem = "no messages will arrive: neither send nor payload.messages_from names a source"
        warnings.warn(problem, InputWarning, stacklevel=3)


def free_sources(flowgraph: Flowgraph) -> list[str]:
    """Those that have been given neither a file nor messages."""
    payload, names = flowgraph.payload, Derived(flowgraph).topology.groups["source"]
    files = dict(zip(names, payload.files, strict=False))
    return [name for name in names if not files.get(name) and name not in payload.messages_from]


def expecting_messages(flowgraph: Flowgraph) -> Flowgraph:
    """For a receiver that is not told which sources send messages: any without a file may."""
    if flowgraph.payload.messages_from:
        return flowgraph
    return with_iterables(flowgraph, dict.fromkeys(free_sources(flowgraph), ()))


def _open_input(derived: Derived, name: str, send: Send) -> Input:
    address = derived.message_inputs[name]
    if name in send:
        return OwnIterable(name, send[name])
    if address == FROM_PYTHON:
        raise InputError(f"{name} has no iterable: give it one in send, or else an address")
    return open_input(name, address)


def _ahead_bytes(derived: Derived) -> int:
    return frames_at_once(derived) * derived.layout.payload_bytes


def _inbox(derived: Derived, source: Input, *, virtual_time: bool) -> Inbox:
    frame_s = derived.layout.cycle_samples / derived.sample_rate_hz if virtual_time else None
    return Inbox(source, 2 * _ahead_bytes(derived), frame_s)  # Filled while one lot is sent.


def feed_name(source: str) -> str:
    """The key in `Job.addresses` at which a supervised source gets its messages."""
    return f"{source}-messages"


@contextmanager
def open_supply(derived: Derived, job: Job, name: str) -> Iterator[Supply]:
    """In a source's own thread or process."""
    if job.supervised:
        address, live = job.addresses[feed_name(name)], not derived.waits_for_host
        with closing(RemoteInbox(address, live=live, ahead_bytes=_ahead_bytes(derived))) as remote:
            yield remote
        return
    with closing(_inbox(derived, _open_input(derived, name, {}), virtual_time=False)) as inbox:
        inbox.start()
        yield inbox
    inbox.check()


class _StandIn:
    """Loses the messages of a source that is off or hears no beacon, so that the run can end."""

    def __init__(self, derived: Derived, source: int, inbox: Inbox, ending: Ending) -> None:
        self._derived, self._source, self._inbox, self._ending = derived, source, inbox, ending
        self._patience_cycles = _PATIENCE_CYCLES
        if not derived.waits_for_host:  # Its device may be slow to open.
            cycles_per_s = derived.sample_rate_hz / derived.layout.cycle_samples
            self._patience_cycles += round(derived.start_delay_s * cycles_per_s)
        self._num_takes, self._due_cycle = 0, self._patience_cycles

    def __call__(self, chunk: Chunk) -> None:
        derived, cycle = self._derived, chunk.end // self._derived.layout.cycle_samples
        if self._inbox.num_takes != self._num_takes:
            self._due_cycle = cycle + self._patience_cycles
        while self._due_cycle < cycle and self._ending.is_open(self._source):
            self._due_cycle += 1
            if self._inbox.take(derived.layout.payload_bytes).has_ended:
                # The air may be three steps ahead of this, and the other sources one more.
                count = cycle + 4 * frames_at_once(derived)
                self._ending.enter(self._source, min(count, self._ending.max_frames))
        self._num_takes = self._inbox.num_takes


class Sending:
    """The inputs of a run that has all its sources on this host. Making it opens them.

    The run lasts for its messages and its files, and test patterns end with it. An input that fails
    ends the others too. What they had given is still delivered, and then `check` raises the error.
    """

    def __init__(
        self, derived: Derived, send: Send, payloads: Sequence[Payload], stack: ExitStack
    ) -> None:
        readers = [n for n, text in derived.message_inputs.items() if text == STANDARD_STREAM]
        if len(readers) > 1:
            raise InputError(f"{readers[0]} and {readers[1]} cannot both read standard input")
        self._derived, self._stack, self._payloads = derived, stack, payloads
        folder = stack.enter_context(tempfile.TemporaryDirectory(prefix="sdrwsn-"))
        self.ending = Ending.begin(Path(folder, "ending"), payloads)
        self._inboxes: dict[str, Inbox] = {}
        for name in derived.message_inputs:
            source = _open_input(derived, name, send)
            inbox = _inbox(derived, source, virtual_time=derived.waits_for_host)
            self._inboxes[name] = stack.enter_context(closing(inbox))

    def start(self, job: Job) -> None:
        for name, inbox in self._inboxes.items():
            self._stack.enter_context(serving(inbox, job.addresses[feed_name(name)]))
            inbox.start(on_failure=self._end_early)

    def taps(self) -> list[Block]:
        """For the destination's IQ, whose time is the run's."""
        sources = self._derived.topology.transmitters
        stand_ins = [
            _StandIn(self._derived, sources[name].position, inbox, self.ending)
            for name, inbox in self._inboxes.items()
        ]
        return [*map(Tap, stand_ins), self.ending.keeping(self._payloads)]

    def end(self) -> dict[str, int]:
        """Read no more, and say how many messages each source was given."""
        return {name: inbox.end() for name, inbox in self._inboxes.items()}

    def check(self) -> None:
        for inbox in self._inboxes.values():
            inbox.check()

    def _end_early(self) -> None:
        for source, payload in enumerate(self._payloads):
            if not isinstance(payload, Messages):
                self.ending.enter(source, 0)
        self.end()
