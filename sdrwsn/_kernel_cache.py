"""Kernels' machine code on disk.

Numba's own cache looks at a kernel's file alone, and trusts whatever it reads back. This one has
a file for each compiled signature, and no index for processes to race over. The file's name says
what it was made from, and a checksum guards its contents. It lies where Numba's would. Whoever
compiles one holds a lock beside it, so that the others wait for that and do not repeat the work.
"""

import fcntl
import hashlib
import pickle
import re
import sys
import tempfile
import time
import uuid
import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from importlib.util import resolve_name
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import IO, Any

import llvmlite  # type: ignore[import-untyped]
import numba
import numpy as np
from numba.core.registry import cpu_target
from numba.core.runtime import rtsys

_PYTHON = f"py{sys.version_info.major}{sys.version_info.minor}"
_SCALARS = (int, float, complex, str, np.generic)
_CHECKSUM_BYTES = 4
_PROBE_BYTES = 2**20  # About the largest kernel.
# Longer than a small board takes over the largest kernel. The lock's holder may have been paused.
_PATIENCE_SECONDS = 120.0
_POLL_SECONDS = 0.02
# Patterns, since parsing the sources would slow every start.
_IMPORT = re.compile(r"\n[ \t]*(?:from +([\w.]+) +)?import +(\((?:[^)#]|#.*)*\)|(?:\\\n|.)*)")
_FOR_TYPES_ONLY = re.compile(r"\nif TYPE_CHECKING:.*(?:\n(?:[ \t].*)?(?=\n))*")


class KernelCache:
    """Stands in for a dispatcher's cache. Whatever goes wrong, the kernel is just compiled.

    Making one raises if this Numba lacks the private parts that it uses.
    """

    def __init__(self, function: FunctionType) -> None:
        from numba.core.caching import CompileResultCacheImpl
        from numba.core.serialize import dumps

        self._function, self._dumps = function, dumps
        self._source = Path(function.__code__.co_filename)
        self._stamp = _source_stamp(function.__module__)
        self._prefix = f"{self._source.stem}.{function.__name__}.{_PYTHON}.{self._stamp}"
        self.cache_path: str | None = None
        self.has_failed = False
        self._paths: dict[Any, Path] = {}
        with suppress(RuntimeError):  # No folder can be written, as on a read-only image.
            self._packer = CompileResultCacheImpl(function)
            self.cache_path = self._packer.locator.get_cache_path()

    def can_save(self) -> bool:
        if self.cache_path is None:
            return False
        try:
            Path(self.cache_path).mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryFile(dir=self.cache_path) as probe:
                probe.write(bytes(_PROBE_BYTES))
        except OSError:
            return False
        return True

    def holds(self, signature: Any) -> bool:
        return self._read(signature) is not None

    @contextmanager
    def taking_turn(self, signature: Any) -> Iterator[None]:
        """Wait while another process compiles this, and then make the others wait."""
        lock, deadline = None, time.monotonic() + _PATIENCE_SECONDS
        with suppress(Exception):
            path = self._path(signature).with_suffix(".nbc-lock")
            while not (lock := try_lock(path)) and time.monotonic() < deadline:
                time.sleep(_POLL_SECONDS)
        try:
            yield
        finally:
            if lock:
                with lock, suppress(OSError):
                    path.unlink()

    def load_overload(self, signature: Any, context: Any) -> Any:
        with suppress(Exception):
            if payload := self._read(signature):
                # Machine code needs the runtime alone. Numba's `refresh` would also load all that
                # it takes to compile, which is a quarter of a short run.
                rtsys.initialize(context)
                return self._packer.rebuild(context, pickle.loads(payload))
        return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        try:
            path = self._path(signature)
            if self._packer.check_cachable(compiled):
                path.parent.mkdir(parents=True, exist_ok=True)
                self._remove_stale_files(path.parent)
                payload = self._dumps(self._packer.reduce(compiled))
                _write_whole(path, _checksum(path, payload) + payload)
        except Exception:
            self.has_failed = True

    def flush(self) -> None:
        """For the dispatcher's `recompile`."""
        for path in Path(self.cache_path).glob(f"{self._prefix}.*") if self.cache_path else ():
            with suppress(OSError):
                path.unlink()

    def _read(self, signature: Any) -> memoryview | None:
        with suppress(Exception):
            path = self._path(signature)
            stored = memoryview(path.read_bytes())
            if stored[:_CHECKSUM_BYTES] == _checksum(path, stored[_CHECKSUM_BYTES:]):
                return stored[_CHECKSUM_BYTES:]
        return None

    def _path(self, signature: Any) -> Path:
        if self.cache_path is None:
            raise FileNotFoundError("there is no cache folder")
        if signature not in self._paths:
            # The files may have been edited since Python read them, so what it holds counts too.
            loaded = list(_as_loaded(self._function, set()))
            processor = cpu_target.target_context.codegen().magic_tuple()
            key = _digest((list(map(_type_key, signature)), processor, loaded))
            self._paths[signature] = Path(self.cache_path, f"{self._prefix}.{key}.nbc")
        return self._paths[signature]

    def _remove_stale_files(self, folder: Path) -> None:
        """Those of this module's other stamps, and of modules that have gone."""
        for path in folder.glob("*.nb[ic]*"):
            module, *fields = path.name.split(".")
            outdated = (
                module == self._source.stem and _PYTHON in fields and self._stamp not in fields
            )
            if outdated or not self._source.with_name(f"{module}.py").exists():
                with suppress(OSError):
                    path.unlink()


def try_lock(path: Path) -> IO[bytes] | None:
    """An open file that holds the lock at `path` until it is closed, or None if another has it."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with ExitStack() as stack, suppress(BlockingIOError):
        file = stack.enter_context(path.open("ab"))
        fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        stack.pop_all()
        return file
    return None


def _checksum(path: Path, payload: bytes | memoryview) -> bytes:
    """With the name in it, so that one file's contents do not pass in another."""
    return zlib.crc32(payload, zlib.crc32(path.name.encode())).to_bytes(_CHECKSUM_BYTES, "little")


def _write_whole(path: Path, contents: bytes) -> None:
    draft = path.with_name(f"{path.name}.{uuid.uuid4().hex}")
    try:
        draft.write_bytes(contents)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _digest(value: object) -> str:
    return hashlib.sha256(repr(value).encode()).hexdigest()[:16]


def _type_key(kind: Any) -> object:
    """The name of a named tuple's type leaves its fields out."""
    members = [_type_key(member) for member in getattr(kind, "types", ())]
    return str(kind), getattr(kind, "fields", None), members


@cache
def _source_stamp(module: str) -> str:
    """Of the compiler, `module`, and all in its package that it imports, directly or not."""
    root = Path(sys.modules[module.partition(".")[0]].__path__[0])
    digests, waiting = {}, [module]
    while waiting:
        if (name := waiting.pop()) not in digests:
            digests[name], imported = _read_module(root, name)
            waiting += imported
    versions = numba.__version__, llvmlite.__version__, np.__version__
    return _digest((versions, sorted(digests.items())))


@cache
def _find_module(root: Path, name: str) -> Path | None:
    top, *below = name.split(".")
    if top != root.name:
        return None
    path = root.joinpath(*below)
    return next((p for p in (path / "__init__.py", Path(f"{path}.py")) if p.is_file()), None)


@cache
def _read_module(root: Path, name: str) -> tuple[str, list[str]]:
    """A digest of its source, and the modules under `root` that it imports."""
    if (path := _find_module(root, name)) is None:
        raise FileNotFoundError(f"{name} has no source")
    text = path.read_text(encoding="utf-8")
    package = name if path.name == "__init__.py" else name.rpartition(".")[0]
    imported = []
    for origin, listed in _IMPORT.findall(_FOR_TYPES_ONLY.sub("", f"\n{text}")):
        names = re.findall(r"[\w.*]+", re.sub(r"#.*|\bas +\w+", "", listed))
        if not origin:
            imported += names
            continue
        origin = resolve_name(origin, package)
        found = _find_module(root, origin)
        if found and found.name == "__init__.py":  # Each name may be a module of its own.
            inner = (f"{origin}.{name}" for name in names)
            imported += [module if _find_module(root, module) else origin for module in inner]
        else:
            imported.append(origin)
    digest = hashlib.sha256(text.encode()).hexdigest()
    return digest, [module for module in imported if _find_module(root, module)]


def _as_loaded(function: FunctionType, seen: set[FunctionType]) -> Iterator[object]:
    """The bytecode and constants that Numba would build into `function`, and what it calls."""
    package = function.__module__.partition(".")[0]

    def of_value(value: Any, names: tuple[str, ...]) -> Iterator[object]:
        if isinstance(value, _SCALARS):
            yield value
        elif isinstance(value, np.ndarray):
            yield value.dtype, value.shape, zlib.crc32(value.tobytes())
        elif isinstance(value, tuple):
            yield [list(of_value(item, names)) for item in value]
        elif isinstance(value, CodeType):
            yield value.co_code, value.co_names
            yield from of_value(value.co_consts, names)
            for name in filter(function.__globals__.__contains__, value.co_names):
                yield from of_value(function.__globals__[name], value.co_names)
        elif isinstance(value, ModuleType) and value.__name__.partition(".")[0] == package:
            # Each name is followed once, since modules may import each other.
            for name in filter(vars(value).__contains__, names):
                yield from of_value(vars(value)[name], tuple(n for n in names if n != name))
        elif callable(value):
            called = getattr(value, "py_func", value)
            if isinstance(called, FunctionType) and called not in seen:
                yield from _as_loaded(called, seen)

    seen.add(function)
    cells = tuple(cell.cell_contents for cell in function.__closure__ or ())
    yield from of_value((function.__code__, function.__defaults__, cells), ())
