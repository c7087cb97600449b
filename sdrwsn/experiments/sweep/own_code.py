"""The user's own parts in a sweep. All batches get the code as it was when the sweep began."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from sdrwsn._errors import InputError
from sdrwsn.config.flowgraph import Derived, Flowgraph
from sdrwsn.config.loading import build
from sdrwsn.config.parts import change_parts
from sdrwsn.plugins.part import Part


class OwnCode:
    def __init__(self) -> None:
        self._digests: dict[str, None] = {}
        self._classes: dict[str, Any] = {}

    @property
    def digests(self) -> list[str]:
        return list(self._digests)

    def fixed(self, flowgraph: Flowgraph) -> Flowgraph:
        """With classes in place of their names, so that a worker needs none of the files."""
        if not (parts := Derived(flowgraph).parts.own):
            return flowgraph
        for part in parts:
            part.check()
            part.warn_of_ignored_keys()
            part.check_portable()
            self._digests[part.digest] = None
            if isinstance(part.given, str) and part.given not in self._classes:
                self._classes[part.given] = _portable_form(part)
        document = flowgraph.to_dict()
        change_parts(document, lambda n: self._classes.get(n, n) if isinstance(n, str) else n)
        return build(document, None, flowgraph.name, quiet=True)


def _portable_form(part: Part) -> Any:
    """A class that cannot be pickled keeps its name, and each worker imports it."""
    with suppress(InputError):
        replace(part, given=part.target).check_portable()
        return part.target
    return part.given
