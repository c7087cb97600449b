"""How per-symbol loops are compiled. Importing this loads Numba, which relays do without."""

import gc
import inspect
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext, suppress
from contextvars import ContextVar
from functools import partial
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core.registry import CPUDispatcher
from numba.extending import lower_builtin, type_callable

from sdrwsn._kernel_cache import KernelCache
from sdrwsn._linking import linking_once
from sdrwsn._pulse import expect_slow_step

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {
    "nopython": True,
    "nogil": True,
    # Sums may be reordered, so that they vectorise; NaN and infinity keep their meaning.
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}
# Compiling makes millions of objects that live on, which each collection would visit in vain.
_OBJECTS_PER_COLLECTION = 100_000
_KINDS: dict[object, Any] = {None: numba.void, int: numba.int64, float: numba.float64}
_KINDS[tuple[float, float]] = numba.types.UniTuple(numba.float64, 2)
_KEPT = "later runs skip this"
_DEFERRED = "runs are slower until that is done, which may be after this one ends"
_NOT_KEPT = (
    "no cache can be written, so every run will compile until NUMBA_CACHE_DIR names a writable "
    "folder with free space"
)
_listeners: list[Callable[[KernelCache | None], None]] = []
_defer: Callable[["Kernel", Any], bool] | None = None
_is_hurried = ContextVar("is_hurried", default=False)
_is_falling_back = False  # Guarded by Numba's lock.


class _Part(CPUDispatcher):  # type: ignore[misc]
    def __init__(self, function: Any, **options: bool) -> None:
        super().__init__(function, targetoptions=_OPTIONS | options | {"no_cpython_wrapper": True})

    def __call__(self, *arguments: Any) -> Any:
        """Its machine code has no way in from Python, which therefore interprets it."""
        return self.py_func(*arguments)


class Kernel(CPUDispatcher):  # type: ignore[misc]
    """A function that Python calls. To another kernel, it is a `part`."""

    _cache: Any

    def __init__(self, function: Any, *, may_interpret: bool = False) -> None:
        super().__init__(function, targetoptions=dict(_OPTIONS))
        self._interpreted = np.errstate(all="ignore")(function) if may_interpret else None
        self._as_part = _Part(function)
        self.cache: KernelCache | None = None
        # Numba has no public way to do either. Should its private ones change, do without.
        with suppress(Exception):
            if hasattr(self._cache, "load_overload"):
                self._cache = self.cache = KernelCache(function)
        with suppress(AttributeError):
            self._compiler.compile = partial(self._compile_or_fall_back, self._compiler.compile)

    @property
    def _numba_type_(self) -> Any:
        return self._as_part._numba_type_

    def compile(self, signature: Any) -> Any:
        if self.cache and self.cache.holds(signature):
            return super().compile(signature)
        expect_slow_step()  # So that a supervisor does not take this for being stuck.
        _announce(self.cache)
        with self.cache.taking_turn(signature) if self.cache else nullcontext():
            expect_slow_step()
            return super().compile(signature)

    def _compile_for_args(self, *arguments: Any) -> Any:
        """Numba calls what this returns, when it has no machine code for a call."""
        if self._interpreted and is_deferred(self, *arguments):
            return self._interpreted
        return super()._compile_for_args(*arguments)

    def _compile_or_fall_back(self, compile_: Callable[..., Any], *arguments: Any) -> Any:
        """A mistake in the kernel itself fails both ways, and is reported as Numba reports it."""
        global _is_falling_back
        thresholds = gc.get_threshold()
        try:
            gc.set_threshold(_OBJECTS_PER_COLLECTION)
            with suppress(Exception), linking_once(self.targetctx):
                return compile_(*arguments)
            _is_falling_back = True
            getattr(self._compiler, "_failed_cache", {}).clear()
            return compile_(*arguments)
        finally:
            _is_falling_back = False
            gc.set_threshold(*thresholds)


def kernel(function: F) -> F:
    """Compile on first call, and keep the machine code on disk where that is possible."""
    return function if numba.config.DISABLE_JIT else cast(F, Kernel(function))


def light_kernel(function: F) -> F:
    """A `kernel` with so little to do that a first run can interpret it while it compiles."""
    return function if numba.config.DISABLE_JIT else cast(F, Kernel(function, may_interpret=True))


def part(function: F) -> F:
    """Called by kernels only. It is cached inside them, and compiles faster with no way in."""
    return function if numba.config.DISABLE_JIT else cast(F, _Part(function))


def inlined(function: F) -> F:
    """A `part` of an inner loop, where a call would cost more than the work."""
    return function if numba.config.DISABLE_JIT else cast(F, _Part(function, forceinline=True))


def hand_written(emit: Callable[..., Any], needs: str = "avx2") -> Callable[[F], F]:
    """Speeds up an `inlined` function with the LLVM of `emit(context, builder, signature, values)`.

    The function itself is the portable path. It runs on a processor without the feature that `emit`
    `needs`, and wherever Numba or llvmlite refuses that. Its annotations give the types of both;
    an array that they return has the type of their first argument.
    """

    def decorate(portable: F) -> F:
        declared, compiled = inspect.signature(portable), inlined(portable)
        parameters = list(declared.parameters.values())

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            features = context.codegen().magic_tuple()[2].split(",")
            if not _is_falling_back and (not needs or f"+{needs}" in features):
                return emit(context, builder, signature, values)
            kind = numba.typeof(compiled)
            call = kind.get_call_type(context.typing_context, signature.args, {})
            answer = context.get_function(kind, call)(builder, values)
            return context.cast(builder, answer, call.return_type, signature.return_type)

        def declare(*kinds: Any) -> Any:
            taken = (_KINDS.get(p.annotation, k) for p, k in zip(parameters, kinds, strict=True))
            return _KINDS.get(declared.return_annotation, kinds[0])(*taken)

        declare.__signature__ = declared  # type: ignore[attr-defined]
        type_callable(portable)(lambda _: declare)
        lower_builtin(portable, numba.types.VarArg(numba.types.Any))(generate)
        return portable

    return decorate


@contextmanager
def deferring_to(takes: Callable[[Kernel, Any], bool]) -> Iterator[None]:
    """`takes(kernel, signature)` says whether it will have that compiled elsewhere."""
    global _defer
    _defer = takes
    try:
        yield
    finally:
        _defer = None


@contextmanager
def in_a_hurry() -> Iterator[None]:
    """For a little work, in which a stand-in takes less time than compiling its kernel would."""
    token = _is_hurried.set(True)
    try:
        yield
    finally:
        _is_hurried.reset(token)


def is_deferred(function: Callable[..., Any], *arguments: Any) -> bool:
    """Whether a kernel is not ready for this call, and a stand-in should run in its place."""
    if not isinstance(function, Kernel) or not function.cache:
        return False
    if _is_hurried.get():
        signature = tuple(map(numba.typeof, arguments))
        return signature not in function.overloads and not function.cache.holds(signature)
    if not _defer or function.overloads:
        return False
    signature = tuple(map(numba.typeof, arguments))
    if function.cache.holds(signature) or not _defer(function, signature):
        return False
    _announce(function.cache)
    return True


def _announce(cache: KernelCache | None) -> None:
    for listener in _listeners:
        listener(cache)


@contextmanager
def announcing_compilation(tell: Callable[[str], object]) -> Iterator[None]:
    """If a kernel is not in the cache, `tell` the user so, and whether it will be next time."""
    told: list[str] = []
    compiled: set[KernelCache] = set()

    def listener(cache: KernelCache | None) -> None:
        if cache:
            compiled.add(cache)
        if not told:
            told.append(_outlook(cache))
            tell(f"compiling the kernels; {told[0]}")

    _listeners.append(listener)
    try:
        yield
    finally:
        _listeners.remove(listener)
    if told in ([_KEPT], [_DEFERRED]) and any(cache.has_failed for cache in compiled):
        tell(f"the kernels were not saved after all; {_NOT_KEPT}")


def _outlook(cache: KernelCache | None) -> str:
    if cache is None:
        return f"every run will compile, as Numba {numba.__version__} cannot cache this install"
    if not cache.can_save():
        return _NOT_KEPT
    return _DEFERRED if _defer else _KEPT
