"""The relay that decodes. Unlike the other relays, it needs the receiver's compiled loops."""

import numpy as np

from sdrwsn._types import Array
from sdrwsn.blocks.deframer import Deframer
from sdrwsn.blocks.receive import DetectorBlock
from sdrwsn.blocks.records import frame_port, one_record
from sdrwsn.blocks.transmit import Framer, Modulator, PacketSource
from sdrwsn.config.node_view import NodeView
from sdrwsn.nodes.destination import frame_receiver
from sdrwsn.phy.polyphase import interpolator, phasor
from sdrwsn.phy.relaying import Relay
from sdrwsn.stream.block import Chain
from sdrwsn.stream.chunk import Chunk
from sdrwsn.sync.arrival import MAX_WORD_SYMBOLS
from sdrwsn.sync.correlator import Correlator
from sdrwsn.sync.frequency import strongest_frequency
from sdrwsn.sync.slot_follower import first_symbol

# A delay or an offset within this of zero is taken for noise, which a clean copy must not carry.
_SIGNIFICANT_SIGMAS = 4.0


class Decoder(Relay):
    """The rule "decode": a clean copy of a frame whose CRC holds, and otherwise silence.

    The copy keeps the delay, carrier offset and clock with which the frame was heard, as an
    amplified one would, since the destination takes all copies of a frame to share them. Its
    phase is zero at the middle of the known symbols.
    """

    def __init__(self, view: NodeView) -> None:
        self._view, self._layout = view, view.layout
        heard = view.at_decoding_relay
        word = view.layout.known_symbols[:MAX_WORD_SYMBOLS]
        self._correlator = Correlator(word, view.layout.pulse, max_cfo=view.max_cfo)
        layout, self._frames = heard.layout, frame_port(heard.layout)
        self._decoder = Chain(DetectorBlock(frame_receiver(heard), None), Deframer(layout))
        self._framer, self._modulator = Framer(layout), Modulator(layout)
        self.reset()

    def reset(self) -> None:
        self._decoder.reset()
        self.num_forwarded = 0
        self.num_damaged = 0
        """Frames that it found, and whose CRC failed."""

    def forward(self, burst: Array) -> Array | None:
        layout, pulse = self._layout, self._layout.pulse
        samples, step = np.asarray(burst, np.complex64)[:, None], pulse.samples_per_symbol
        due, reach = layout.symbol_offset(layout.preamble_index), layout.lags[-1] * step
        if not (peak := self._correlator.search(samples, due - reach, 2 * reach)):
            return None
        delay = _if_significant(peak.time - due, peak.time_variance)
        clock = 1 + self._clock_error(peak.cfo)
        first = due + delay + first_symbol(layout, step / clock)
        heard = pulse.matched_filter.resample(
            samples, first, layout.sampled_symbols, step / clock, peak.cfo / step
        )
        if (decoded := self._decode(heard[layout.preamble_index :, 0])) is None:
            return None
        symbols, cfo = decoded
        clean = pulse.shape(symbols)
        middle = due + step * (len(layout.known_symbols) - 1) / 2
        clean *= phasor(cfo / step, len(clean), -middle * cfo / step)
        if delay or clock != 1:
            start = layout.symbol_offset(0) - first * clock
            clean = interpolator().resample(clean[:, None], start, len(clean), clock)[:, 0]
        return clean

    def forward_symbols(self, heard: Array) -> Array | None:
        """As `forward`, for a frame from its preamble on, at one sample a symbol."""
        if (decoded := self._decode(heard)) is None:
            return None
        symbols, cfo = decoded
        middle = (len(self._layout.known_symbols) - 1) / 2
        return symbols[self._layout.preamble_index :] * phasor(cfo, len(heard), -middle * cfo)

    def warm_up(self) -> None:
        """Load or compile the kernels now, for one tap and several: a radio would not wait."""
        (bits,) = Chain(self._framer).stream(PacketSource(self._layout, b""))
        (symbols,) = self._modulator.process(bits)
        for echo in (0, 0.5):
            sent = symbols.data[0] + echo * np.roll(symbols.data[0], 1)
            self.forward(self._layout.pulse.shape(sent))
        self.reset()

    def _clock_error(self, cfo: float) -> float:
        """One oscillator drives a radio's carrier and its samples."""
        view = self._view
        limit = view.max_clock_error if view.network.sync == "burst" else 0.0
        return max(-limit, min(cfo * view.symbol_rate_hz / view.frequency_hz, limit))

    def _decode(self, heard: Array) -> tuple[Array, float] | None:
        """The whole burst's symbols as the source sent them, and the offset they were heard on."""
        layout = self._layout
        frame, tail = np.split(heard, [layout.preamble + layout.symbols])
        records = one_record(self._frames, symbols=frame[:, None])
        records["tail"][0, : len(tail), 0] = tail
        for packets in self._decoder.process(Chunk(records, 0)):
            if packets.data["intact"][0]:
                (bits,) = self._framer.process(packets)
                (burst,) = self._modulator.process(bits)
                self.num_forwarded += 1
                return burst.data[0], self._offset(frame, burst.data[0, layout.preamble_index :])
            self.num_damaged += 1
        return None

    def _offset(self, heard: Array, sent: Array) -> float:
        """In cycles per symbol. Every symbol is known by now, which makes it good to the end."""
        if not self._view.max_cfo:
            return 0.0
        heard, count = heard.astype(complex), len(sent)
        cfo = strongest_frequency(heard * sent.conj())
        turned = sent * phasor(cfo, count)
        gain = np.vdot(turned, heard) / np.vdot(turned, turned)
        noise_ratio = np.mean(abs(heard / gain - turned) ** 2)
        return _if_significant(cfo, 6 * noise_ratio / (2 * np.pi) ** 2 / count**3)  # Cramer-Rao.


def _if_significant(value: float, variance: float) -> float:
    return value if value**2 > _SIGNIFICANT_SIGMAS**2 * variance else 0.0
