"""How per-symbol loops are compiled. Importing this loads Numba, which relays do without."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar, cast

import numba
from numba.core import event

from sdrwsn._kernel_cache import KernelCache
from sdrwsn._pulse import expect_slow_step

F = TypeVar("F", bound=Callable[..., Any])

# Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract", "nsz"}, "error_model": "numpy"}
_NO_WRAPPERS = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
_KEPT = "later runs skip this"
_NOT_KEPT = (
    "no cache can be written, so every run will compile until NUMBA_CACHE_DIR names a writable "
    "folder with free space"
)
_caches: dict[object, KernelCache | None] = {}


class _Excusing(event.Listener):  # type: ignore[misc]
    """So that a supervisor does not take compiling for being stuck."""

    def on_start(self, _: object) -> None:
        expect_slow_step()

    def on_end(self, _: object) -> None:
        pass


event.register("numba:compile", _Excusing())


def kernel(function: F) -> F:
    """Compile on first call, and keep the machine code on disk where that is possible."""
    dispatcher = numba.njit(**_OPTIONS)(function)
    _caches[dispatcher] = None
    # Numba has no public way to replace a cache. Should its private one change, do without.
    with suppress(Exception):
        if hasattr(dispatcher._cache, "load_overload"):
            dispatcher._cache = _caches[dispatcher] = KernelCache(dispatcher.py_func)
    return cast(F, dispatcher)


def part(function: F) -> F:
    """Called by kernels only. It is cached inside them, and compiles faster with no way in."""
    return cast(F, numba.njit(**_NO_WRAPPERS, **_OPTIONS)(function))


def inlined(function: F) -> F:
    """Part of a kernel's inner loop, where a call would cost more than the work."""
    return cast(F, numba.njit(inline="always", **_OPTIONS)(function))


def per_symbol(function: F) -> F:
    """As `inlined`, but by LLVM: Numba would count references to its arrays at every symbol."""
    return cast(F, numba.njit(forceinline=True, **_NO_WRAPPERS, **_OPTIONS)(function))


@contextmanager
def announcing_compilation(tell: Callable[[str], object]) -> Iterator[None]:
    """If a kernel is not in the cache, `tell` the user so, and whether it will be next time."""
    told: list[str] = []
    compiled: list[KernelCache] = []

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, started: Any) -> None:
            if (dispatcher := started.data["dispatcher"]) not in _caches:
                return
            if cache := _caches[dispatcher]:
                compiled.append(cache)
            if not told:
                told.append(_outlook(cache))
                tell(f"compiling the kernels; {told[0]}")

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:compile", Listener()):
        yield
    if told == [_KEPT] and any(cache.has_failed for cache in compiled):
        tell(f"the kernels were not saved after all; {_NOT_KEPT}")


def _outlook(cache: KernelCache | None) -> str:
    if cache is None:
        return f"every run will compile, as Numba {numba.__version__} cannot cache this install"
    return _KEPT if cache.can_save() else _NOT_KEPT
