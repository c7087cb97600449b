"""The checksum of a file."""

import hashlib
from pathlib import Path

_BLOCK_BYTES = 1 << 20  # A recording may be larger than memory.


def sha256_of(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while block := file.read(_BLOCK_BYTES):
            digest.update(block)
    return digest.hexdigest()
