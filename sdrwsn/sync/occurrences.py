"""Telling a word's occurrences from its sidelobes and echoes."""

from bisect import bisect_right
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from sdrwsn._types import Array
from sdrwsn.sync.word_fit import Candidate, Peak

# Over one symbol, a correlation peak falls by more than half. One that stays above this is a ridge.
_FLAT = 0.9
# Errors in their times bring words that follow each other closer, but a sidelobe is a whole symbol.
_SLACK_SYMBOLS = 0.5


def largest_sidelobe(words: Array, offsets: Array) -> float:
    """The greatest share of power that one of `words` explains of any, whole symbols out of place.

    `words` has shape (symbols, words) and columns of unit energy. The one that is heard has
    silence round it, and its carrier is off by any of `offsets`.
    """
    length = len(words)
    rotations = np.exp(2j * np.pi * offsets[:, None] * np.arange(length))
    sought = np.fft.fft(words.T, 2 * length).conj()
    largest = 0.0
    for word in words.T:
        heard = np.fft.fft(word * rotations, 2 * length)
        explained = np.max([np.abs(np.fft.ifft(heard * s)).max(axis=0) for s in sought], 0) ** 2
        # The energy that the search still sees at each lag: the word's tail, and then its head.
        head = np.r_[0, np.cumsum(np.abs(word[:-1]) ** 2)]
        shares = explained / np.maximum(np.r_[1 - head, head], 1 / length)
        largest = max(largest, float(shares[1:].max()))
    return largest


def summits(shares: Array, first: int, least: float, samples_per_symbol: int) -> Array:
    """Of the positions from `first`, those above `least` that are highest within half a symbol.

    A word that is one steady tone gives a flat when it is repeated, and may start anywhere on it.
    So a flat gives a position every half symbol.
    """
    reach = samples_per_symbol // 2
    above = np.flatnonzero(shares > least)
    near = shares.take(above[:, None] + np.arange(-reach, reach + 1), mode="clip")
    highest, positions = near.max(axis=1), first + above
    on_flat = (near.min(axis=1) > _FLAT * highest) & (positions % reach == 0)
    return positions[(shares[above] == highest) | on_flat]


def occurrences(
    candidates: Iterable[Candidate], word_symbols: int, samples_per_symbol: int
) -> Iterator[Peak]:
    """The peaks whose words do not overlap and whose scores have the greatest sum, in order.

    Taking the best peak first would not do: where a periodic word is sent twice, the place that
    straddles both matches as well as either, and would hide them. `candidates` come in order,
    give or take a symbol or two, and are read only as far as each choice needs.
    """
    length, slack = word_symbols * samples_per_symbol, _SLACK_SYMBOLS * samples_per_symbol
    rivals: list[Candidate] = []
    for candidate in candidates:
        if rivals and candidate.peak.time > rivals[-1].peak.time + 2 * length:
            yield from _best_apart(rivals, length, slack)
            rivals = []
        rivals.append(candidate)
    yield from _best_apart(rivals, length, slack)


class _Choice(NamedTuple):
    """Some peaks, as the last of them and the choice before it."""

    total: float
    last: Peak | None = None
    before: "_Choice | None" = None


def _best_apart(rivals: list[Candidate], length: int, slack: float) -> list[Peak]:
    """Weighted interval scheduling, in which words of `length` samples may overlap by `slack`."""
    rivals = sorted(rivals, key=lambda rival: rival.peak.time)
    times = [rival.peak.time for rival in rivals]
    ending_in: list[_Choice] = []
    best_of_first = [_Choice(0.0)]
    for peak, score in rivals:
        num_clear = bisect_right(times, peak.time - length)
        choice = _Choice(best_of_first[num_clear].total + score, peak, best_of_first[num_clear])
        for index in range(num_clear, bisect_right(times, peak.time - length + slack)):
            # Samples that both words cover count once.
            unshared = (peak.time - times[index]) / length
            total = ending_in[index].total + score * unshared**2
            if total > choice.total:
                choice = _Choice(total, peak, ending_in[index])
        ending_in.append(choice)
        best_of_first.append(max(best_of_first[-1], choice, key=lambda each: each.total))
    peaks, chosen = [], best_of_first[-1]
    while chosen.last and chosen.before:
        peaks.append(chosen.last)
        chosen = chosen.before
    return peaks[::-1]
