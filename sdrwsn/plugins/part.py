"""One part that a flowgraph names: finding it, making it, and saying what is wrong with it."""

import copy
import hashlib
import importlib
import inspect
import sys
import traceback
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import reduce
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from sdrwsn._errors import InputError, InputWarning, RunError
from sdrwsn._text import suggestion
from sdrwsn._types import Array
from sdrwsn.plugins.importing import import_file, sources_of, users_file
from sdrwsn.plugins.names import ClassName, Withheld, is_factory, label_of, shown_path
from sdrwsn.plugins.pickling import contents_of, dumps

_OUR_FOLDER = str(Path(__file__).parents[1])
_TRACEBACK_LINES_SHOWN = 12
# Products of a few values up to this still fit double precision.
_MOST_ENERGY = 1e280


class Role(NamedTuple):
    methods: tuple[str, ...]
    positional: tuple[str, ...] = ()
    """What its class is always given first."""
    offered: tuple[str, ...] = ()
    """What its class is given if it has an argument of that name."""


@dataclass(frozen=True, eq=False)
class Part:
    """`given` is a built-in name, a class's name, a class, or an instance."""

    key: str
    role: Role
    given: Any
    options: Mapping[str, Any]
    shared: bool = False
    """Whether other nodes were given the same, so that an instance must be copied."""
    builtin_keys: tuple[str, ...] = ()
    """Keys beside `key` that have been set, and that only built-in parts read."""

    @property
    def is_builtin(self) -> bool:
        return isinstance(self.given, str) and ":" not in self.given

    @property
    def is_instance(self) -> bool:
        return not is_factory(self.target)

    @property
    def target(self) -> Any:
        """The class or instance. Asking for it imports the code."""
        if isinstance(self.given, Withheld):
            raise self.mistake("is named by stored data, which never causes an import")
        name = ClassName.parse(self.given)
        return self._import(name) if name else self.given

    @property
    def file(self) -> Path | None:
        """The user's file that a name refers to; None for an installed module or an object."""
        name = ClassName.parse(self.given)
        return name and (name.file or users_file(self._module(name)))

    @property
    def digest(self) -> str:
        """Changes when its code does, or the numbers that it was given from Python."""
        code = sources_of(self.file).digest if self.file else contents_of(self.target)
        arrays = {k: v.tolist() for k, v in self.options.items() if isinstance(v, np.ndarray)}
        return hashlib.sha256(repr((code, arrays)).encode()).hexdigest()

    def check(self) -> None:
        """Refuse what can be seen to be wrong without making it."""
        target = self.target
        if inspect.isclass(target) or not is_factory(target):
            self._check_methods(target)
        if is_factory(target):
            self._arguments(target, dict.fromkeys(self.role.offered))
        elif self.options:
            raise self.mistake(f"is an instance, so it cannot be given {', '.join(self.options)}")

    def warn_of_ignored_keys(self) -> None:
        """Of those that its class has an argument for, and so seem to be meant for it."""
        if not self.builtin_keys or self.is_instance:
            return
        with suppress(ValueError):  # Compiled classes need not have a signature.
            arguments = inspect.signature(self.target).parameters
            for name in self.builtin_keys:
                if name in arguments and name not in self.options:
                    key = f"{self.key.rpartition('.')[0]}.{name}"
                    self.warn(f"is not given {key}; set {self.key}_options.{name}")

    def check_portable(self) -> None:
        try:
            dumps((self.given, self.options))
        except Exception as error:
            raise self.mistake(f"cannot be sent to another process: {error}") from None

    def make(self, *positional: object, **offered: object) -> Any:
        self.check()
        target = self.target
        with self.running("being made", InputError):
            if not is_factory(target):
                return copy.deepcopy(target) if self.shared else target
            made = target(*positional, **self._arguments(target, offered))
        self._check_methods(made)
        return made

    def mistake(self, cause: str) -> InputError:
        return InputError(f"{self.key}: {label_of(self.given)} {cause}")

    def warn(self, cause: str) -> None:
        warnings.warn(str(self.mistake(cause)), InputWarning, stacklevel=2)

    @contextmanager
    def running(self, step: str, kind: type[Exception] = RunError) -> Iterator[None]:
        try:
            yield
        except (Exception, SystemExit) as error:
            raise self.failure(error, step, kind) from error

    def failure(
        self, error: BaseException, step: str, kind: type[Exception] = RunError
    ) -> Exception:
        """`error`, raised by the user's code, with the lines of its traceback that are not ours."""
        lines = [
            (frame.filename, frame.lineno, f", in {frame.name}", frame.line)
            for frame in traceback.extract_tb(error.__traceback__)
            if not frame.filename.startswith((_OUR_FOLDER + "/", "<frozen"))
            and frame.filename not in (importlib.__file__, contextmanager.__code__.co_filename)
        ]
        cause = str(error)
        if isinstance(error, SyntaxError) and error.filename:
            lines.append((error.filename, error.lineno, "", error.text))
            cause = error.msg
        if len(lines) > _TRACEBACK_LINES_SHOWN:
            del lines[_TRACEBACK_LINES_SHOWN // 2 : -_TRACEBACK_LINES_SHOWN // 2]
        text = str(self.mistake(f"failed while {step}: {type(error).__name__}: {cause}"))
        for file, number, place, code in lines:
            text += f'\n  File "{shown_path(file)}", line {number}{place}'
            text += f"\n    {code.strip()}" if code else ""
        return kind(text)

    def numbers(self, value: object, what: str, shape: tuple[int, ...], meaning: str) -> Array:
        """A complex copy of `value`, which must be finite and of `shape`. `what` gave it."""
        try:
            array = None if value is None else np.array(value, complex)
        except (TypeError, ValueError, RuntimeError):
            array = None
        if array is None:
            raise self.mistake(f"gave {type(value).__name__} as {what}, not an array of {meaning}")
        if array.shape != shape:
            raise self.mistake(f"gave {what} of shape {array.shape}, not {meaning} = {shape}")
        if not np.vdot(array, array).real < _MOST_ENERGY:
            found = "NaN" if np.isnan(array).any() else "infinity, or values close to it,"
            raise self.mistake(f"gave {found} in {what}")
        return array

    def _module(self, name: ClassName) -> Any:
        if name.file:
            try:
                name.file.open("rb").close()
            except OSError as error:
                raise self.mistake(f"cannot be read from {name.file}: {error.strerror}") from None
        try:
            return import_file(name.file) if name.file else importlib.import_module(name.home)
        except (Exception, SystemExit) as error:
            missing = error.name if isinstance(error, ModuleNotFoundError) else None
            if not name.file and f"{name.home}.".startswith(f"{missing}."):
                raise self.mistake(
                    f"cannot be imported: {sys.executable} has no module {missing}; install it, or "
                    "name a file, as in mine.py:Class"
                ) from None
            raise self.failure(error, "being imported", InputError) from error

    def _import(self, name: ClassName) -> Any:
        module = self._module(name)
        with suppress(AttributeError):
            return reduce(getattr, name.attribute.split("."), module)
        own = [k for k, v in vars(module).items() if inspect.isclass(v) and not k.startswith("_")]
        remedy = suggestion(name.attribute, own) if own else "it defines no class at all"
        raise self.mistake(f"does not exist: there is no class {name.attribute}; {remedy}")

    def _check_methods(self, thing: object) -> None:
        for method in self.role.methods:
            found = getattr(thing, method, None)
            if not callable(found) or getattr(found, "__isabstractmethod__", False):
                raise self.mistake(f"has no method {method}")

    def _arguments(self, factory: Any, offered: Mapping[str, object]) -> dict[str, Any]:
        try:
            signature = inspect.signature(factory)
        except ValueError:  # Compiled classes need not have one.
            return dict(self.options)
        try:
            taken = signature.bind_partial(*self.role.positional).arguments
        except TypeError:
            first = " and ".join(self.role.positional)
            raise self.mistake(f"must take {first} as its first arguments") from None
        others = [p for name, p in signature.parameters.items() if name not in taken]
        names = [p.name for p in others if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)]
        takes_any = any(p.kind is p.VAR_KEYWORD for p in others)
        for option in self.options:
            if option in taken or (option not in names and not takes_any):
                remedy = suggestion(option, names) if names else "it takes none"
                if self.key.startswith("receiver."):  # They may be a capture's, for another class.
                    remedy += f" (--set '{self.key}_options={{}}' drops all options)"
                raise self.mistake(f"has no option {option}; {remedy}")
        arguments = {k: v for k, v in offered.items() if k in names} | dict(self.options)
        for name in names:
            if name not in arguments and signature.parameters[name].default is signature.empty:
                cause = f"needs the option {name}"
                if inspect.isroutine(factory):
                    methods = " and ".join(self.role.methods)
                    cause += f"; a function must make the part, so write a class with {methods}"
                raise self.mistake(cause)
        return arguments
