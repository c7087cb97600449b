"""Checking a document against the schema, with messages that name the key and the remedy."""

import json
from collections.abc import Iterable, Mapping
from typing import Any, TypeVar, get_args

import msgspec
from msgspec import inspect

from sdrwsn._errors import InputError
from sdrwsn._text import suggestion
from sdrwsn._units import as_number, kind_of_key
from sdrwsn.config.schema import Link, NodeKeys, NoiseBurstKeys, Table, Tables, ToneKeys

T = TypeVar("T", bound=Table)

_LISTS_OF_TABLES: dict[str, type[Table]] = {
    "channel.links": Link,
    "channel.tones": ToneKeys,
    "channel.noise_bursts": NoiseBurstKeys,
}


def to_table(document: Mapping[str, Any], table: type[T]) -> T:
    version = document.get("version", 1)
    if isinstance(version, int) and version > 1:
        raise InputError(f"version is {version}, but this sdrwsn reads version 1; upgrade it")
    return msgspec.convert(_checked_table(document, table, ""), table)


def _checked_table(values: object, table: type[Table], prefix: str) -> dict[str, Any]:
    if not isinstance(values, Mapping):
        raise InputError(f"{prefix.rstrip('.')} must be a table of keys, not {shown(values)}")
    fields = {field.encode_name: field for field in msgspec.structs.fields(table)}
    checked = {}
    for key, value in values.items():
        if key not in fields:
            remedy = _remedy(str(key), prefix, fields, table.__module__ == Tables.__module__)
            raise InputError(f"unknown key {prefix}{key}; {remedy}")
        checked[key] = check_value(value, fields[key].type, prefix + key)
    for key, field in fields.items():
        if field.required and key not in values:
            raise InputError(f"{prefix}{key} is missing")
    return checked


def check_value(value: object, kind: Any, name: str) -> object:
    """Return `value` if it is of this `kind`, with quantities such as "2.4M" as numbers."""
    if _is_table(kind):
        return _checked_table(value, kind, f"{name}.")
    for member in filter(_is_table, get_args(kind)):
        if isinstance(value, Mapping):
            value = {k: _checked_table(keys, member, f"{name}.{k}.") for k, keys in value.items()}
    if (entry := _LISTS_OF_TABLES.get(name)) and isinstance(value, list | tuple):
        value = [_checked_table(keys, entry, f"{name}[{i}].") for i, keys in enumerate(value)]
    value = as_number(name, value, kind_of_key(name))
    try:
        msgspec.convert(value, kind)
    except (msgspec.ValidationError, OverflowError, UnicodeEncodeError):
        expected = _describe(inspect.type_info(kind))
        raise InputError(f"{name} must be {expected}, not {shown(value)}") from None
    return value


def _is_table(kind: object) -> bool:
    return isinstance(kind, type) and issubclass(kind, Table)


def _remedy(key: str, prefix: str, fields: Iterable[str], in_flowgraph: bool) -> str:
    for table in msgspec.structs.fields(Tables) if in_flowgraph else ():
        if key in getattr(table.type, "__struct_fields__", ()):
            return f"did you mean {table.name}.{key}?"
    if in_flowgraph and key in NodeKeys.__struct_fields__:
        return f"did you mean nodes.NAME.{key}?"
    return suggestion(prefix + key, [prefix + name for name in fields])


def _describe(kind: inspect.Type) -> str:
    match kind:
        case inspect.IntType(ge=low, le=None):
            return f"a whole number from {low}"
        case inspect.IntType(ge=low, le=high):
            return f"a whole number from {low} to {high}"
        case inspect.FloatType(ge=low, le=None):
            return f"a number from {low:g} up"
        case inspect.FloatType(ge=low, le=high):
            return f"a number from {low:g} to {high:g}"
        case inspect.LiteralType(values=values):
            return " or ".join(map(shown, values))
        case inspect.UnionType(types=types):
            return " or ".join(_describe(t) for t in types if not isinstance(t, inspect.NoneType))
        case inspect.VarTupleType(item_type=item, min_length=int(least), max_length=most):
            return f"a list of {least} to {most} entries, each {_describe(item)}"
        case inspect.VarTupleType(item_type=item, max_length=most):
            return f"a list of {f'at most {most} ' if most else ''}entries, each {_describe(item)}"
        case inspect.TupleType(item_types=items):
            return f"a list of {len(items)} entries, each {_describe(items[0])}"
        case inspect.BoolType():
            return "true or false"
        case inspect.StrType():
            return "text in quotes"
    return "a table of keys"


def shown(value: object) -> str:
    text = json.dumps(value, default=str, ensure_ascii=False)
    return text if len(text) <= 60 else text[:57] + "..."
