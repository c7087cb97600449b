"""How much of `length` symbols of noise a fit of `num_words` words explains by chance.

The unexplained share has the law Beta(length - num_words, num_words). For whole numbers that is a
short binomial sum, which spares every relay the 18 MB that SciPy would take.
"""

import math
from functools import lru_cache

_BISECTIONS = 53  # One for each bit of a double.


def p_value(unexplained: float, length: int, num_words: int) -> float:
    """The probability that noise leaves at most this share unexplained."""
    trials, explained = length - 1, 1 - unexplained
    return sum(
        math.comb(trials, j) * explained**j * unexplained ** (trials - j) for j in range(num_words)
    )


@lru_cache
def most_unexplained(probability: float, length: int, num_words: int) -> float:
    """The inverse of `p_value`."""
    low, high = 0.0, 1.0
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        if p_value(middle, length, num_words) < probability:
            low = middle
        else:
            high = middle
    return low
