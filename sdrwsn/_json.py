"""JSON for anything that may hold a file's name."""

from typing import Any

import msgspec

from sdrwsn._text import unicode_text


def encode_json(value: object) -> bytes:
    """As msgspec's `encode`, which refuses names that are not Unicode."""
    try:
        return msgspec.json.encode(value)
    except UnicodeEncodeError:
        return msgspec.json.encode(_in_unicode(msgspec.to_builtins(value)))


def _in_unicode(value: Any) -> Any:
    if isinstance(value, dict):
        return {_in_unicode(key): _in_unicode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_in_unicode(item) for item in value]
    return unicode_text(value) if isinstance(value, str) else value
