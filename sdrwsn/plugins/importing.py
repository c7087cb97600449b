"""Importing a user's file, afresh once it has been edited, and finding the files that it needs."""

import ast
import hashlib
import importlib
import sys
import sysconfig
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

_PACKAGE = Path(__file__).resolve().parents[1]
_lock = threading.RLock()
_loaded: dict[Path, tuple[str, ModuleType]] = {}
_imported_for_parts: set[str] = set()


class Sources(NamedTuple):
    """A file, and those beside it that it imports, by their paths from `root`."""

    root: Path
    files: dict[Path, bytes]

    @property
    def digest(self) -> str:
        return hashlib.sha256(repr(sorted(self.files.items())).encode()).hexdigest()


def sources_of(file: Path) -> Sources:
    """A package counts as a whole. Imports are found by reading, and none is carried out."""
    root = file.parent
    while (root / "__init__.py").is_file() and root.name.isidentifier():
        root = root.parent
    files: dict[Path, bytes] = {}
    waiting = [file, *_files_of(root / file.relative_to(root).parts[0])]
    while waiting:
        if (name := (path := waiting.pop()).relative_to(root)) not in files:
            files[name] = path.read_bytes()
            for module in _imports(files[name]):
                waiting += _files_of(root / f"{module}.py") or _files_of(root / module)
    return Sources(root, files)


def import_file(file: Path) -> ModuleType:
    """As for a script, what lies beside `file` can be imported from it."""
    with _lock:
        sources = sources_of(file)
        if file not in _loaded or _loaded[file][0] != sources.digest:
            with _importing_from(sources):
                _loaded[file] = sources.digest, _execute(file, sources)
        return _loaded[file][1]


def users_file(module: ModuleType | None) -> Path | None:
    """The source of a module that is neither installed nor ours."""
    name = getattr(module, "__file__", None) or ""
    path = Path(name).resolve()
    installed = {"site-packages", "dist-packages"} & set(path.parts)
    homes = _PACKAGE, Path(sysconfig.get_path("stdlib")).resolve()
    if not name.endswith(".py") or installed or any(map(path.is_relative_to, homes)):
        return None
    return Path(name).absolute()


def _files_of(path: Path) -> list[Path]:
    if path.is_file():
        return [path] if path.suffix == ".py" else []
    is_package = (path / "__init__.py").is_file() and path.resolve() != _PACKAGE
    return sorted(path.rglob("*.py")) if is_package else []


def _imports(source: bytes) -> Iterator[str]:
    with suppress(SyntaxError, ValueError):  # Importing it will say what is wrong.
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from (alias.name.partition(".")[0] for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.module and not node.level:
                yield node.module.partition(".")[0]


@contextmanager
def _importing_from(sources: Sources) -> Iterator[None]:
    names = {name.parts[0].removesuffix(".py") for name in sources.files}
    # An earlier version of the file, or a part in another folder, may have used the same names.
    for module in list(sys.modules):
        if module.partition(".")[0] in names & _imported_for_parts:
            del sys.modules[module]
    _imported_for_parts.update(names - set(sys.modules))
    importlib.invalidate_caches()
    folder, no_bytecode = str(sources.root), sys.dont_write_bytecode
    sys.path.insert(0, folder)
    sys.dont_write_bytecode = True  # Python's cache would miss a quick edit of the same length.
    try:
        yield
    finally:
        sys.dont_write_bytecode = no_bytecode
        sys.path.remove(folder)
        if folder not in sys.path:  # For imports inside its functions, shadowing nothing.
            sys.path.append(folder)


def _execute(file: Path, sources: Sources) -> ModuleType:
    name = file.relative_to(sources.root)
    if len(name.parts) > 1:
        module = importlib.import_module(
            ".".join(name.with_suffix("").parts).removesuffix(".__init__")
        )
        if not file.samefile(module.__file__ or ""):
            raise ImportError(f"its package has the name of one already in use: {module.__file__}")
        return module
    # A name of its own, so that a file called signal.py replaces nothing.
    module = ModuleType(f"sdrwsn_part_{sources.digest[:16]}")
    module.__file__, sys.modules[module.__name__] = str(file), module
    exec(compile(sources.files[name], file, "exec", dont_inherit=True), vars(module))
    return module
