"""Handing messages to the user, and the account of them: each one is delivered or lost."""

import threading
import warnings
from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any, TypeAlias

from sdrwsn._errors import InputError, InputWarning, RunError
from sdrwsn.blocks.records import Record, payload_of
from sdrwsn.config.node_view import NodeView
from sdrwsn.messages.framing import NotMessages, Unpacker
from sdrwsn.messages.message import Message
from sdrwsn.messages.outbox import Outbox
from sdrwsn.messages.outputs import Undeliverable
from sdrwsn.scoring.result import MessageResult, Result
from sdrwsn.stream.tasks import Stopped, waiting

OnMessage: TypeAlias = Callable[[Message], object]

_LOST_RUNS_KEPT = 1000  # Bounds the memory, and the result, of a run that has no end.
_UNPACKER_STATE = (
    "first_frame",
    "first_number",
    "num_begun",
    "num_restarts",
    "num_dropped",
    "dropped_before_start",
)


def check_on_message(on_message: object) -> None:
    if on_message is not None and not callable(on_message):
        raise InputError(f"on_message must be a function of one message, not {on_message!r}")


class _Account:
    def __init__(self) -> None:
        self.unpacker = Unpacker()
        self.num_delivered = self.num_dropped = self.num_in_hand = self.num_settled = 0
        self.next_number = 0
        """After that of the last one delivered."""
        self.lost: deque[tuple[int, int]] = deque(maxlen=_LOST_RUNS_KEPT)
        self.latency_sum_s = self.latency_max_s = 0.0
        self.is_foreign = False

    def deliver(self, message: Message) -> None:
        if message.number > self.next_number:
            self.lost.append((self.next_number, message.number - 1))
        self.next_number = message.number + 1
        self.num_delivered += 1
        self.latency_sum_s += message.latency_s
        self.latency_max_s = max(self.latency_max_s, message.latency_s)

    def result(self) -> MessageResult:
        count, missing = self.num_delivered, list(self.lost)
        if self.num_settled > self.next_number and not self.num_in_hand:
            missing.append((self.next_number, self.num_settled - 1))
        return MessageResult(
            sent=self.num_settled,
            delivered=count,
            lost=self.num_settled - count - self.num_in_hand,
            dropped=self.num_dropped + self.unpacker.num_dropped,
            restarts=self.unpacker.num_restarts,
            latency_mean_s=self.latency_sum_s / count if count else None,
            latency_max_s=self.latency_max_s if count else None,
            missing=missing,
        )


class Deliveries:
    """For every source of messages. Its figures may be asked from another thread."""

    def __init__(self, view: NodeView, announce: Callable[[str], object]) -> None:
        self._view, self._announce = view, announce
        self._names = view.topology.groups["source"]
        self._accounts = {name: _Account() for name in self._names if name in view.message_inputs}
        self._takers: Sequence[OnMessage] = ()
        self._outbox: Outbox | None = None
        self._lock = threading.Lock()
        self._is_settled, self._complaint = False, ""
        self.count_sent: Callable[[], Mapping[str, int]] = dict
        """Asked at the end, where more is known of what was sent than the air has told."""

    def hand_to(self, takers: Sequence[OnMessage], *, live: bool) -> None:
        """A `live` receiver is never held up by its `takers`. Any other waits for them."""
        self._takers = takers
        if live and takers and self._accounts:
            self._outbox = Outbox(self._deliver)

    def add(self, packet: Record) -> None:
        """An intact packet that is no repeat."""
        name = self._names[packet["source"]]
        if not (account := self._accounts.get(name)):
            return
        if self._outbox:
            self._outbox.check()
        num_restarts = account.unpacker.num_restarts
        with self._lock:
            messages = [] if self._is_settled else self._unpack(name, account, packet)
            account.num_in_hand += len(messages)
            account.num_settled = max(account.num_settled, account.unpacker.num_settled)
        if account.unpacker.num_restarts > num_restarts:
            self._announce(f"{name} has started its messages again")
        for message in messages:
            if not self._outbox:
                with waiting():
                    self._deliver(message)
            elif not self._outbox.offer(message):
                self._drop(message, "what takes them is too slow")

    def __contains__(self, source: int) -> bool:
        return self._names[source] in self._accounts

    def add_to(self, result: Result) -> Result:
        """Settle, and fill in the figures of messages."""
        self.settle()
        for source in result.sources:
            if account := self._accounts.get(source.name):
                source.messages = account.result()
        if figures := [source.messages for source in result.sources if source.messages]:
            result.messages_sent = sum(each.sent for each in figures)
            result.messages_delivered = sum(each.delivered for each in figures)
            result.messages_lost = sum(each.lost for each in figures)
        return result

    def drain(self) -> None:
        if self._outbox:
            self._outbox.drain()

    def settle(self) -> None:
        """The end: whatever was sent and has not been delivered is lost."""
        if self._outbox:
            self._outbox.close()
        sent = self.count_sent()
        with self._lock:
            self._is_settled = True
            for name, account in self._accounts.items():
                account.num_settled = max(account.unpacker.num_begun, sent.get(name, 0))
                account.num_in_hand = 0

    def statement(self, name: str) -> dict[str, Any]:
        """A source's keys for the metrics, from which a restarted receiver can `resume`."""
        if not (account := self._accounts.get(name)):
            return {}
        with self._lock:
            figures = asdict(account.result())
            state = [getattr(account.unpacker, key) for key in _UNPACKER_STATE]
            del figures["missing"]
            return {"messages": figures | {"state": [account.next_number, *state]}}

    def resume(self, statement: Mapping[str, Any]) -> None:
        figures, account = statement.get("messages"), self._accounts.get(statement["name"])
        if not figures or not account:
            return
        account.next_number, *state = figures["state"]
        for key, value in zip(_UNPACKER_STATE, state, strict=True):
            setattr(account.unpacker, key, value)
        account.num_settled, account.num_delivered = figures["sent"], figures["delivered"]
        account.num_dropped = figures["dropped"] - account.unpacker.num_dropped
        account.latency_sum_s = (figures["latency_mean_s"] or 0.0) * figures["delivered"]
        account.latency_max_s = figures["latency_max_s"] or 0.0

    def _unpack(self, name: str, account: _Account, packet: Record) -> list[Message]:
        layout, rate_hz = self._view.layout, self._view.sample_rate_hz
        sequence, time = int(packet["sequence"]), float(packet["time"])
        arrived_s = (time + layout.pipeline_samples + layout.burst_samples) / rate_hz
        messages = []
        try:
            for whole in account.unpacker.add(sequence, payload_of(packet)):
                began = time - (sequence - whole.first_sequence) * layout.cycle_samples
                time_s = began / rate_hz - whole.age_s
                messages.append(
                    Message(name, whole.number, time_s, arrived_s - time_s, 0, whole.data)
                )
        except NotMessages:
            if not account.is_foreign:
                account.is_foreign = True
                problem = f"{name}'s frames hold no messages that this version of sdrwsn can read"
                warnings.warn(problem, InputWarning, stacklevel=1)
        return messages

    def _deliver(self, message: Message) -> None:
        account = self._accounts[message.source]
        try:
            for taker in self._takers:
                taker(replace(message, lost_before=message.number - account.next_number))
        except Undeliverable as error:
            self._drop(message, str(error))
            return
        except (RunError, Stopped, KeyboardInterrupt):
            raise
        except BaseException as error:
            raise RunError(f"on_message failed: {type(error).__name__}: {error}") from error
        with self._lock:
            if not self._is_settled:
                account.num_in_hand -= 1
                account.deliver(message)

    def _drop(self, message: Message, cause: str) -> None:
        with self._lock:
            if not self._is_settled:
                self._accounts[message.source].num_in_hand -= 1
                self._accounts[message.source].num_dropped += 1
        if cause != self._complaint:
            self._complaint = cause
            warnings.warn(f"messages are being dropped: {cause}", InputWarning, stacklevel=1)
