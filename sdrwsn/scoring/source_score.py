"""Counting one source's frames and bit errors against what it sent."""

import hashlib
import math
import zlib
from collections import deque
from typing import NamedTuple

import numpy as np

from sdrwsn.blocks.records import Record, payload_of
from sdrwsn.nodes.payload import Messages, Payload
from sdrwsn.phy.framing import air_bits, air_symbols
from sdrwsn.phy.layout import Layout
from sdrwsn.phy.packet import Packet, build_field
from sdrwsn.scoring.ledger import Ledger
from sdrwsn.scoring.result import SourceResult

# Until the sources' timing is known, a damaged frame is compared with the first ones sent, up to a
# few past the one that is due. Each costs an encoding, so their number is bounded.
_FIRST_FRAME_SEARCH, _SEARCH_PAST_DUE = 64, 8
_SCORED_KEPT = 4096
_SINR_MEMORY = 0.9  # The recent SINR averages some ten frames.
# A match must beat a guess by this much: choosing the luckiest would flatter the BER.
_MATCH_SIGMAS = 5


class Scored(NamedTuple):
    frame: int
    bit_errors: int
    sinr_db: float


class SourceScore:
    """`payload` is what the source sent, where that is known.

    A frame that fails its CRC may have a wrong sequence number too, so it is placed by its time.
    `first_time` is when frame 0 is due, and `punctual` says that it can be relied on.
    `slip_samples` is how far out of order frames may come.
    """

    def __init__(
        self,
        layout: Layout,
        source: int,
        payload: Payload | None,
        first_time: int,
        punctual: bool,
        slip_samples: int = 0,
    ) -> None:
        # Copies of one frame can lie a pipeline and a slip apart. A later repeat is a new frame.
        self._repeat_samples = layout.pipeline_samples + 1.5 * layout.cycle_samples + slip_samples
        self._delivered: deque[tuple[int, int]] = deque(maxlen=_SCORED_KEPT)
        self._delivered_time = -math.inf
        self.restarted = False
        self._layout, self._source = layout, source
        # Of frames of messages, only the number is known.
        self._sent, self._payload = payload, None if isinstance(payload, Messages) else payload
        self._anchor_time, self._anchor_sequence, self._anchored = float(first_time), 0, punctual
        self._last_scored = -1
        self._scored: deque[int] = deque(maxlen=_SCORED_KEPT)
        self.first_due = 0
        """Bits are scored from this frame; the ledger may reach back to an earlier start."""
        self.latest: Scored | None = None
        """What the last packet added scored, unless it was a repeat or no frame that was sent."""
        self.bits_checked = self.bit_errors = self.corrupt_payloads = 0
        self.recent_sinr_db: float | None = None
        self._sinr_db_sum = self._cfo_sum = 0.0
        self._hash = hashlib.sha256()
        self.frames_detected = 0
        self.ledger = Ledger()

    def open_at(self, time: int) -> None:
        """The stream starts at `time`."""
        self.first_due = max(0, math.ceil((time - self._anchor_time) / self._layout.cycle_samples))
        self.ledger.open_at(self.first_due)

    def num_due(self, time: int) -> int:
        """How many frames had certainly been sent by `time`."""
        due = self._anchor_sequence + (time - self._anchor_time) // self._layout.cycle_samples - 1
        return min(int(due), self._sent.num_frames) if self._sent else 0

    @property
    def is_timed(self) -> bool:
        """Whether it is known when this source's frames come."""
        return self._anchored

    def add(self, record: Record) -> bool:
        """Count a received packet. True if it is to be delivered: intact, and not a repeat."""
        field, sequence = record["field"].tobytes(), int(record["sequence"])
        intact, self.latest = bool(record["intact"]), None
        if intact and self._payload is None and self._starts_again(record):
            self.restarted = True
            self._delivered.clear()
        elif intact and self.ledger.has_passed(sequence):
            return False
        if self._payload is None:
            self._count(record, sequence, field, field)
            if intact:
                self._delivered.append((sequence, zlib.crc32(payload_of(record))))
                self._delivered_time = float(record["time"])
        elif intact and sequence >= self._payload.num_frames:
            return False
        elif (placed := sequence if intact else self._place(record)) is not None:
            expected, whole_bytes = self._expected_field(placed), self._layout.field_bits // 8
            if intact and field[:whole_bytes] != expected[:whole_bytes]:
                self.corrupt_payloads += 1
            # An intact frame may follow a damaged one that was placed too far ahead.
            if placed > self._last_scored or placed not in self._scored:
                self._scored.append(placed)
                self._count(record, placed, field, expected)
                self.first_due = min(self.first_due, placed)
                self._last_scored = max(self._last_scored, placed)
            if intact or not self._anchored:
                self._anchor_time, self._anchor_sequence = float(record["time"]), placed
                self._anchored = True
        if intact:
            self.ledger.deliver(sequence, bool(record["last"]))
            self._hash.update(payload_of(record))
        return intact

    def result(self, name: str, symbol_rate_hz: float, num_frames: int) -> SourceResult:
        """`num_frames` is how many there was time to send."""
        frames_sent = bits = errors = None
        if self._sent:
            seen = self._last_scored + 1 if self._payload else self.ledger.next_sequence
            stop = max(min(num_frames, self._sent.num_frames), seen)
            frames_sent = max(0, stop - self.first_due)
            self.ledger.close_at(stop)
        if self._payload and frames_sent is not None:
            bits = frames_sent * self._layout.field_bits
            missed_bits = (frames_sent - self.frames_detected) * self._layout.field_bits
            errors = self.bit_errors + missed_bits // 2
        count = self.frames_detected
        return SourceResult(
            name=name,
            frames_sent=frames_sent,
            frames_detected=count,
            frames_ok=self.ledger.frames_ok,
            bits=bits,
            bit_errors=errors,
            ber=errors / bits if bits and errors is not None else None,
            sinr_db=self._sinr_db_sum / count if count else None,
            cfo_hz=self._cfo_sum / count * symbol_rate_hz if count else None,
            payload_sha256=self._hash.hexdigest(),
        )

    def _starts_again(self, record: Record) -> bool:
        """Whether an intact frame belongs to a new transmission, and is no late copy."""
        sequence = int(record["sequence"])
        if not self.ledger.has_passed(sequence):
            return self.ledger.complete
        checksum = zlib.crc32(payload_of(record))
        differs = dict(self._delivered).get(sequence, checksum) != checksum
        return differs or bool(record["time"] > self._delivered_time + self._repeat_samples)

    def _count(self, record: Record, frame: int, field: bytes, expected: bytes) -> None:
        self.frames_detected += 1
        if self._payload:
            self.bits_checked += self._layout.field_bits
        bit_errors = (int.from_bytes(field, "big") ^ int.from_bytes(expected, "big")).bit_count()
        self.bit_errors += bit_errors
        sent = air_symbols(self._layout, air_bits(self._layout, expected, self._source))
        error = record["symbols"] - sent
        sinr_db = -10 * math.log10(float(np.vdot(error, error).real) / len(error) + 1e-30)
        self._sinr_db_sum += sinr_db
        before = self.recent_sinr_db or sinr_db
        self.recent_sinr_db = _SINR_MEMORY * before + (1 - _SINR_MEMORY) * sinr_db
        self._cfo_sum += float(record["cfo"])
        self.latest = Scored(frame, bit_errors, sinr_db)

    def _place(self, record: Record) -> int | None:
        """The sequence number of a damaged frame, or None if it is no frame that was sent."""
        assert self._payload
        cycles = (float(record["time"]) - self._anchor_time) / self._layout.cycle_samples
        due = self._anchor_sequence + round(cycles)
        candidates = {due, int(record["sequence"])}
        if not self._anchored:
            candidates.update(range(min(due + _SEARCH_PAST_DUE, _FIRST_FRAME_SEARCH)))
        possible = sorted(n for n in candidates if self._last_scored < n < self._payload.num_frames)
        by_time = self._anchored and due in possible
        if not possible:
            return None
        if by_time and len(possible) == 1:
            return due
        # The bits on the air still resemble those sent when a decoder's output no longer does.
        bits, errors = record["llr"] < 0, {}
        for sequence in possible:
            sent = air_bits(self._layout, self._expected_field(sequence), self._source)
            errors[sequence] = int(np.count_nonzero(bits != sent))
        best = min(errors, key=errors.__getitem__)
        margin = _MATCH_SIGMAS * math.sqrt(len(bits)) / 2
        if errors[best] < (errors[due] if by_time else len(bits) / 2) - margin:
            self._anchored = False
            return best
        return due if by_time else None

    def _expected_field(self, sequence: int) -> bytes:
        assert self._payload
        last = sequence == self._payload.num_frames - 1
        packet = Packet(self._source, sequence, self._payload.frame(sequence), last)
        return build_field(packet, self._layout.field_bits)
