"""How per-symbol loops are compiled. Importing this loads Numba, which relays do without."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar, cast

import numba
from numba.core import event

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}


def kernel(function: F) -> F:
    """Compile on first call, and keep the machine code on disk where that is possible."""
    try:
        return cast(F, numba.njit(cache=True, **_OPTIONS)(function))
    except RuntimeError:  # No writable cache folder, as on a read-only image.
        return cast(F, numba.njit(**_OPTIONS)(function))


def part(function: F) -> F:
    """Called by kernels only. It is cached inside them, and compiles faster with no way in."""
    wrappers = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(F, numba.njit(**wrappers, **_OPTIONS)(function))


def inlined(function: F) -> F:
    """Part of a kernel's inner loop, where a call would cost more than the work."""
    return cast(F, numba.njit(inline="always", **_OPTIONS)(function))


@contextmanager
def announcing_compilation(announce: Callable[[], object]) -> Iterator[None]:
    """Call `announce` once, if a kernel is not in the cache."""
    waiting = [announce]

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            while waiting:
                waiting.pop()()

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
