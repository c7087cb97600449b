"""Watching every link into the destination."""

from collections import Counter
from collections.abc import Iterator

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
    """Passes slots on, and measures their pilots. `estimators` is keyed by (hop, radio)."""

    def __init__(
        self, layout: Layout, make_estimator: EstimatorMaker, max_cfo: float, separate_radios: bool
    ) -> None:
        self._layout, self._make_estimator, self._max_cfo = layout, make_estimator, max_cfo
        self._width = 1 if separate_radios else layout.num_antennas
        self.input = self.output = slot_port(layout, self._width)
        self.reset()

    def reset(self) -> None:
        layout = self._layout
        self.estimators = {
            (hop, radio): LinkEstimator(
                pilots, self._width, layout.pulse, self._make_estimator, self._max_cfo
            )
            for hop, pilots in enumerate(layout.pilot_symbols)
            for radio in range(layout.num_antennas // self._width)
        }
        self._seen: Counter[tuple[int, int]] = Counter()

    def process(self, chunk: Chunk) -> Iterator[Chunk]:
        for slot in chunk.data:
            key = (int(slot["hop"]), int(slot["radio"]))
            # Sources fall silent when they are done, which says nothing about their links.
            if slot["damaged"] or (key[0] == 0 and not slot["heard"]):
                continue
            self._seen[key] += 1
            if self._seen[key] <= _ALL_OF_FIRST or self._seen[key] % _THEN_ONE_IN == 0:
                pilots, quiet = slot["symbols"][: self._layout.pilots], slot["tail"][_ECHO_SYMBOLS:]
                self.estimators[key].measure(pilots, slot["cfo"], quiet)
        yield chunk
