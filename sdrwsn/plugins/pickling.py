"""Sending users' classes to processes that cannot import them, as from a notebook."""

import copy
import io
import pickle
import sys
import threading
from functools import cached_property
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from typing_extensions import Self

from sdrwsn.plugins.importing import users_file
from sdrwsn.plugins.names import maker_of

_lock = threading.RLock()


def dumps(value: object) -> bytes:
    """A pickle that holds the code of the user's own modules, and only names installed ones."""
    import cloudpickle

    registered: list[ModuleType] = []

    class Pickler(cloudpickle.Pickler):  # type: ignore[misc]
        def reducer_override(self, item: Any) -> Any:
            if isinstance(item, type | FunctionType | ModuleType):
                module = item if isinstance(item, ModuleType) else sys.modules.get(item.__module__)
                by_value = cloudpickle.list_registry_pickle_by_value()
                if module and module.__name__ not in by_value and users_file(module):
                    cloudpickle.register_pickle_by_value(module)
                    registered.append(module)
            return super().reducer_override(item)

    with _lock:
        try:
            Pickler(file := io.BytesIO()).dump(value)
        finally:
            for module in registered:
                cloudpickle.unregister_pickle_by_value(module)
    return file.getvalue()


class PicklesByValue:
    """For an object that may hold a user's: plain `pickle` then carries the code along."""

    def __getstate__(self) -> bytes:
        # What is cached is left out, since another thread may be adding to it.
        cached = {k for k, v in vars(type(self)).items() if isinstance(v, cached_property)}
        return dumps({key: item for key, item in vars(self).copy().items() if key not in cached})

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin


def contents_of(part: object) -> str:
    """A class's code and constants, and an instance's numbers: the same in every process.

    A pickle would not be, and a notebook's class has no file to read.
    """
    maker = maker_of(part)
    owners = maker.__mro__ if isinstance(maker, type) else ()
    members = [
        item for owner in owners for item in vars(owner).items() if item[0] != "__firstlineno__"
    ]
    if part is not maker:
        members += (getattr(part, "keywords", None) or getattr(part, "__dict__", {})).items()
    return repr([_text(value) for _, value in [("", maker), *members]])


def _text(value: object) -> object:
    if isinstance(value, FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        numbers = [_text(cell) for cell in cells if not callable(cell)]
        return _text(value.__code__), _text(value.__defaults__), numbers
    if isinstance(value, CodeType):
        return value.co_code, value.co_names, _text(value.co_consts)
    if isinstance(value, tuple):
        return [_text(item) for item in value]
    is_data = isinstance(value, int | float | complex | str | np.ndarray | np.generic)
    return np.asarray(value).tolist() if is_data else None
