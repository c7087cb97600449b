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
_being_imported: set[Path] = set()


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
            for module in _imports(files[name], name.parts[:-1]):
                waiting += _files_for(root, module)
    return Sources(root, files)


def import_file(file: Path) -> ModuleType:
    """As for a script, what lies beside `file` can be imported from it."""
    with _lock:
        if file in _being_imported:
            raise ImportError(
                "importing it starts a run that imports it; put that under `if __name__ == "
                '"__main__":`, or give the class itself in place of its name'
            )
        sources = sources_of(file)
        if file not in _loaded or _loaded[file][0] != sources.digest:
            _being_imported.add(file)
            try:
                with _importing_from(sources):
                    _loaded[file] = sources.digest, _execute(file, sources)
            finally:
                _being_imported.remove(file)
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
    is_package = (path / "__init__.py").is_file()
    return sorted(path.rglob("*.py")) if is_package else []


def _files_for(root: Path, module: tuple[str, ...]) -> list[Path]:
    """A folder without `__init__.py` may hold anything, so only the files named in it count."""
    for depth in range(1, len(module) + 1):
        path = root.joinpath(*module[:depth])
        if path.resolve() == _PACKAGE:
            break
        if files := _files_of(path.with_suffix(".py")) or _files_of(path):
            return files
    return []


def _imports(source: bytes, package: tuple[str, ...]) -> Iterator[tuple[str, ...]]:
    """The dotted names that `source` imports, from the top. It lies in `package`."""
    with suppress(SyntaxError, ValueError):  # Importing it will say what is wrong.
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.Import):
                yield from (tuple(alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.level <= len(package):
                base = package[: len(package) + 1 - node.level] if node.level else ()
                module = node.module.split(".") if node.module else []
                yield from ((*base, *module, alias.name) for alias in node.names)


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
