"""Sending users' classes to processes that cannot import them, as from a notebook."""

import copy
import io
import pickle
import sys
import threading
from types import FunctionType, ModuleType
from typing import Any, Self

from sdrwsn.plugins.importing import users_file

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
        return dumps(vars(self))

    def __setstate__(self, state: bytes) -> None:
        vars(self).update(pickle.loads(state))

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        twin = memo[id(self)] = object.__new__(type(self))
        vars(twin).update(copy.deepcopy(vars(self), memo))
        return twin
