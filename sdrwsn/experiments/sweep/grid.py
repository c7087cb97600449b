"""The keys that a sweep varies and their values, from the command line or from Python."""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Set
from decimal import Decimal
from itertools import count, islice, permutations, takewhile
from typing import Any, TypeAlias

from sdrwsn._errors import InputError
from sdrwsn._units import as_number, kind_of_key
from sdrwsn.config.loading import parse_settings, plain
from sdrwsn.plugins.names import name_of

Grid: TypeAlias = dict[str, list[Any]]

MAX_POINTS = 2000

_NUMBER = r"\s*([-+]?(?:\d{1,30}\.?\d{0,30}|\.\d{1,30})(?:[eE][-+]?\d{1,2})?)\s*"
_RANGE = re.compile(rf"{_NUMBER}:{_NUMBER}:\s*(x?){_NUMBER}")
_RANGE_LIKE = re.compile(r"[-+.\deEx\s]*(:[-+.\deEx\s]*)+")
_TOKEN = re.compile(r""""(?:[^"\\]|\\.)*"|'[^']*'|.""", re.DOTALL)
_RANGE_FORM = "START:STOP:STEP, such as 0:10:2, or START:STOP:xFACTOR, such as 1e-5:1e-3:x10"


def parse_grid(texts: Iterable[str], option: str = "--vary") -> Grid:
    """A grid from `table.key=VALUES` texts, each a list of values and ranges.

    >>> parse_grid(["channel.snr_db=0:4:2,10", "network.relays=[],[4,4]"])
    {'channel.snr_db': [0, 2, 4, 10], 'network.relays': [[], [4, 4]]}
    """
    vary: dict[str, Iterable[Any]] = {}
    for text in texts:
        key, equals, values = (part.strip() for part in text.partition("="))
        if not key or not equals:
            raise InputError(
                f"{option} takes table.key=VALUES, such as channel.snr_db=0:10:2, not {text!r}"
            )
        if key in vary:
            raise InputError(f"{option} names {key} twice; join its values with commas")
        vary[key] = _values(key, values, option)
    return check_grid(vary)


def check_grid(vary: Mapping[str, Iterable[Any]]) -> Grid:
    """`vary` as lists of plain values. Endless iterables are safe."""
    if not isinstance(vary, Mapping) or not all(isinstance(key, str) for key in vary):
        raise InputError('vary must map keys to values, such as {"channel.snr_db": [0, 2, 4]}')
    grid: Grid = {}
    for key, values in vary.items():
        grid[key] = _listed(key, values)
        if math.prod(map(len, grid.values())) > MAX_POINTS:
            raise InputError(
                f"with {key}, the grid passes the limit of {MAX_POINTS} points; "
                "take larger steps, or split the sweep"
            )
    for outer, inner in permutations(grid, 2):
        if inner.startswith(f"{outer}."):
            raise InputError(f"{inner} is part of {outer}; vary only one of them")
    return grid


def _listed(key: str, values: Iterable[Any]) -> list[Any]:
    try:
        # A set's order changes between processes, and a resumed sweep must keep its order.
        if isinstance(values, str | bytes | Mapping | Set):
            raise TypeError
        iterator = iter(values)
    except TypeError:
        raise InputError(f"{key} needs a list of values, not {values!r}") from None
    listed: list[Any] = as_number(
        key, plain(list(islice(iterator, MAX_POINTS + 1))), kind_of_key(key)
    )
    if not listed:
        raise InputError(f"{key} has no values; give it at least one")
    if len(listed) <= MAX_POINTS:
        for index, value in enumerate(listed):
            if value in listed[:index]:
                raise InputError(f"{key} has the value {value!r} twice; give each once")
    return listed


def labelled(grid: Grid) -> Grid:
    """As it can be stored and shown. An object goes by its class's name, numbered if need be."""
    labels: Grid = {}
    for key, values in grid.items():
        names = [label_of(value) for value in values]
        labels[key] = [
            f"{name} #{names[: at + 1].count(name)}" if names.count(name) > 1 else name
            for at, name in enumerate(names)
        ]
    return labels


def label_of(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: label_of(item) for key, item in value.items()}
    if isinstance(value, list):
        return [label_of(item) for item in value]
    return value if value is None or isinstance(value, str | int | float) else name_of(value)


def _values(key: str, text: str, option: str) -> Iterator[Any]:
    for item in split_at_commas(text):
        if not item:
            raise InputError(f"{option} {key} has an empty value; write a list such as 0,2,4")
        if kind_of_key(key) and ":" in item:
            parts = (str(as_number(key, part, kind_of_key(key))) for part in item.split(":"))
            yield from _range(key, ":".join(parts))
        elif _RANGE_LIKE.fullmatch(item):
            yield from _range(f"{option} {key}", item)
        else:
            yield parse_settings([f"{key}={item}"])[key]


def split_at_commas(text: str) -> Iterator[str]:
    """At those that lie outside brackets and quotes."""
    depth = start = 0
    for token in _TOKEN.finditer(text):
        depth += {"[": 1, "{": 1, "]": -1, "}": -1}.get(token[0], 0)
        if token[0] == "," and depth == 0:
            yield text[start : token.start()].strip()
            start = token.end()
    yield text[start:].strip()


def _range(name: str, text: str) -> Iterator[int | float]:
    match = _RANGE.fullmatch(text)
    if not match:
        raise InputError(f"{name}: {text} is no range; write {_RANGE_FORM}")
    # In decimal, so that 0:0.3:0.1 ends on exactly 0.3.
    start, stop, step = (Decimal(match[group]) for group in (1, 2, 4))
    low, high = sorted((start, stop))

    def term(index: int) -> Decimal:
        return start * step**index if match[3] else start + step * index

    stalls = term(1) == start or (match[3] and min(low, step) <= 0)
    if stalls or not (low <= term(1) <= high or low == high):
        raise InputError(
            f"{name}: steps of {match[3]}{match[4]} do not lead from {match[1]} to "
            f"{match[2]}; write {_RANGE_FORM}"
        )
    whole = all(number == int(number) for number in (start, step))
    terms = takewhile(lambda value: low <= value <= high, map(term, count()))
    return (int(value) if whole else float(value) for value in terms)
