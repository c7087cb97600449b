"""An erasure code across frames: interleaved blocks of Reed-Solomon. See docs/formats.md."""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sdrwsn._draws import draw_bytes
from sdrwsn._errors import InputError
from sdrwsn._types import Array

MAX_BLOCK_SHARDS = 255  # The code works on bytes, and a byte counts a block's shards.
# A fraction of a file of one or two frames would leave it to the luck of a single other frame.
_LEAST_REPAIR_FRAMES = 4


class Interleaving(NamedTuple):
    """Frames are sent in rows, each with one shard of every block, so a fade costs all alike.

    The rows of data come first, and hold the data in its own order.
    """

    num_blocks: int
    data_rows: int
    repair_rows: int

    @classmethod
    def choose(cls, data_shards: int, fraction: float) -> "Interleaving":
        """As few blocks as can be, since a long block evens out more bad luck."""
        num_blocks = math.ceil(data_shards / int(MAX_BLOCK_SHARDS / (1 + fraction)))
        while True:
            data_rows = math.ceil(data_shards / num_blocks)
            least_rows = math.ceil(_LEAST_REPAIR_FRAMES / num_blocks) if fraction else 0
            # Rounded first, because 0.07 * 100 is a little over 7.
            repair_rows = max(least_rows, math.ceil(round(fraction * data_rows, 9)))
            if data_rows + repair_rows <= MAX_BLOCK_SHARDS:
                return cls(math.ceil(data_shards / data_rows), data_rows, repair_rows)
            num_blocks += 1

    @property
    def num_rows(self) -> int:
        return self.data_rows + self.repair_rows

    @property
    def num_frames(self) -> int:
        return self.num_rows * self.num_blocks

    def frames_of(self, block: int) -> Array:
        """The sequence number of each of a block's shards."""
        rows = np.arange(self.num_rows)
        return rows * self.num_blocks + (block + _turns()[rows]) % self.num_blocks

    def most_lost(self, arrived: Array) -> int:
        """The losses of the worst block. `arrived` has a flag a frame, and repeats if too short."""
        blocks, lost = np.arange(self.num_blocks), np.zeros(self.num_blocks, int)
        for row, turn in enumerate(_turns()[: self.num_rows]):
            frames = row * self.num_blocks + (blocks + turn) % self.num_blocks
            lost += ~arrived[frames % len(arrived)]
        return int(lost.max())


@lru_cache(maxsize=1)
def _turns() -> Array:
    """Each row is rotated by its own amount, or periodic interference would hit one block only."""
    return np.frombuffer(draw_bytes("repair/turns", 4 * MAX_BLOCK_SHARDS), ">u4").astype(np.int64)


class BlockCode:
    """Any `data_rows` of a block's shards give back its data."""

    def __init__(self, interleaving: Interleaving, shard_bytes: int) -> None:
        try:
            from pyeclib.ec_iface import ECDriver  # Runs without repair do not pay for loading it.
        except ImportError as error:
            raise InputError(f"repair needs pyeclib ({error}): pip install pyeclib") from None

        self._data_rows, self._shard_bytes = interleaving.data_rows, shard_bytes
        self._driver = ECDriver(
            k=interleaving.data_rows, m=interleaving.repair_rows, ec_type="isa_l_rs_cauchy"
        )
        # The library puts 80 bytes before each shard. They follow from its row and the sizes, so
        # they are made again here, and not sent.
        blank = self._driver.encode(bytes(self._data_rows * shard_bytes))
        self._prefixes = [fragment[:-shard_bytes] for fragment in blank]

    def encode(self, data: Sequence[bytes]) -> list[bytes]:
        """The repair shards for a block's data shards."""
        fragments = self._driver.encode(b"".join(data))
        return [fragment[-self._shard_bytes :] for fragment in fragments[self._data_rows :]]

    def decode(self, shards: Mapping[int, bytes]) -> list[bytes]:
        """The data shards, from enough shards by row."""
        data = self._driver.decode([self._prefixes[row] + shard for row, shard in shards.items()])
        return [data[at : at + self._shard_bytes] for at in range(0, len(data), self._shard_bytes)]
