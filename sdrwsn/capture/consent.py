"""A capture names the parts that made it. They run again only if the user names them too."""

import json
import re
import shlex
from collections.abc import Iterator
from typing import Any

from sdrwsn._errors import InputError
from sdrwsn.config.flowgraph import Derived
from sdrwsn.config.parts import BLOCK, BUILTIN_NAMES
from sdrwsn.config.storing import to_stored
from sdrwsn.plugins.names import IN_PYTHON, Withheld


def require_consent(derived: Derived, label: str) -> None:
    """Refuse a receiver that has any part which only the capture names, and say how to allow it."""
    allow, avoid = {}, {}
    for part in derived.parts.in_receiver:
        if not isinstance(part.given, Withheld):
            continue
        if part.role is BLOCK:
            key = part.key.partition("[")[0]
            _, node, side = key.split(".")
            allow[key] = _inline_toml(to_stored(derived.flowgraph)["nodes"][node][side])
            avoid[key] = "[]"
        else:
            allow[part.key], avoid[part.key] = part.given.name, BUILTIN_NAMES[part.role][0]
    if allow:
        wanted = " ".join(_flags(allow)).replace(IN_PYTHON, "FILE.py")
        raise InputError(
            f"{label} was received with code of a user's own, which a capture never imports by "
            f"itself. If you trust it, pass {wanted}; or do without: {' '.join(_flags(avoid))}"
        )
    for part in derived.parts.in_receiver:
        for option, value in part.options.items():
            if IN_PYTHON in str(value):
                raise part.mistake(
                    f"had an option {option} that a capture cannot hold; set it again"
                )


def _flags(settings: dict[str, str]) -> Iterator[str]:
    return (f"--set {shlex.quote(f'{key}={value}')}" for key, value in settings.items())


def _inline_toml(value: Any) -> str:
    if isinstance(value, dict):
        keys = [key if re.fullmatch(r"[\w-]+", key, re.ASCII) else json.dumps(key) for key in value]
        pairs = map("{} = {}".format, keys, map(_inline_toml, value.values()))
        return f"{{{', '.join(pairs)}}}"
    if isinstance(value, list):
        return f"[{', '.join(map(_inline_toml, value))}]"
    return json.dumps(value, ensure_ascii=False)
