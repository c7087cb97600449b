"""Keeping freed memory at hand, for work that makes and drops large arrays at every step."""

import numpy as np

# Many times one step's arrays, and under the 32 MiB beyond which glibc takes no notice.
_BLOCK_BYTES = 16 * 2**20


def keep_freed_memory() -> None:
    """Stop glibc from returning freed arrays to the system, which then faults each page in anew.

    It keeps up to twice the largest block that has been freed: see M_MMAP_THRESHOLD in mallopt(3).
    This block is never touched, so with another allocator it costs nothing.
    """
    np.empty(_BLOCK_BYTES, np.uint8)
