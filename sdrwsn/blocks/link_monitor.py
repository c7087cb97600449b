"""Watching every link into the destination."""

from collections import Counter
from collections.abc import Collection, Iterator

import numpy as np

from sdrwsn.blocks.records import slot_port
from sdrwsn.detection.estimators import EstimatorMaker
from sdrwsn.detection.links import LinkEstimator
from sdrwsn.phy.layout import Layout
from sdrwsn.stream.block import Block
from sdrwsn.stream.chunk import Chunk

# Means over a long run need only a sample of its bursts.
_ALL_OF_FIRST, _THEN_ONE_IN = 48, 12
# Most echoes have ended this far into the guard.
_ECHO_SYMBOLS = 12


class LinkMonitor(Block):
    """Passes slots on, and measures their pilots. `estimators` is keyed by (hop, radio).

    `decoders` has the hop and position of each relay that may stay silent.
    """

    def __init__(
        self,
        layout: Layout,
        make_estimator: EstimatorMaker,
        max_cfo: float,
        separate_radios: bool,
        decoders: Collection[tuple[int, int]] = (),
    ) -> None:
        self._decodes = [
            np.array([(hop, position) in decoders for position in range(count)])
            for hop, count in enumerate(layout.transmitters)
        ]
        self._decoding_hops = {hop for hop, _ in decoders}
        # Sources fall silent when they are done, and decoders when they fail.
        self._resting_hops = {0} | {h for h, decodes in enumerate(self._decodes) if decodes.all()}
        self._layout, self._make_estimator, self._max_cfo = layout, make_estimator, max_cfo
        self._width = 1 if separate_radios else layout.num_antennas
        self.input = self.output = slot_port(layout, self._width)
        self.reset()

    def reset(self) -> None:
        layout = self._layout
        self.estimators = {
            (hop, radio): LinkEstimator(
                pilots,
                self._width,
                layout.pulse,
                self._make_estimator,
                self._max_cfo,
                self._decodes[hop] & (pilots.shape[1] > 1),
            )
            for hop, pilots in enumerate(layout.pilot_symbols)
            for radio in range(layout.num_antennas // self._width)
        }
        self._seen: Counter[tuple[int, int]] = Counter()
        self._frames = {key: np.zeros(layout.transmitters[key[0]], int) for key in self.estimators}

    def frames_heard(self, hop: int, position: int) -> int:
        """How many frames a decoding relay was heard to send, by the radio that heard most."""
        return max(int(counts[position]) for key, counts in self._frames.items() if key[0] == hop)

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        for slot in chunk.data:
            key = (int(slot["hop"]), int(slot["radio"]))
            if slot["damaged"] or (key[0] in self._resting_hops and not slot["heard"]):
                continue
            self._seen[key] += 1
            if self._seen[key] <= _ALL_OF_FIRST or self._seen[key] % _THEN_ONE_IN == 0:
                pilots, quiet = slot["symbols"][: self._layout.pilots], slot["tail"][_ECHO_SYMBOLS:]
                self.estimators[key].measure(pilots, slot["cfo"], quiet)
            if key[0] in self._decoding_hops and slot["heard"]:
                # A slot that was heard has a sender, so only a group needs its pilots told apart.
                pilots, is_alone = (
                    slot["symbols"][: self._layout.pilots],
                    self._frames[key].size == 1,
                )
                self._frames[key] += is_alone or self.estimators[key].who_sent(pilots)
        yield chunk
