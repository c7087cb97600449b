"""Letting a flowgraph supply a block's arguments."""

import inspect
from collections.abc import Callable
from functools import wraps
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., None])


def filled_from_flowgraph(init: F) -> F:
    """If `layout` is a flowgraph, the keyword arguments that are not given follow from it."""
    signature = inspect.signature(init)

    @wraps(init)
    def filled(*arguments: Any, **given: Any) -> None:
        layout = signature.bind(*arguments, **given).arguments["layout"]
        known = getattr(layout, "_block_arguments", {})
        init(*arguments, **{k: v for k, v in known.items() if k in signature.parameters} | given)

    return cast(F, filled)
