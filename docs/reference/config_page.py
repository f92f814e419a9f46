"""Builds config.md from the settings classes."""

import ast
import inspect
import json
from collections.abc import Iterator
from functools import cache
from itertools import pairwise

import msgspec
from markdown_text import code, page, required, table
from msgspec import inspect as types

from genie_mesh.app.config.reload import RELOADED_KEYS
from genie_mesh.app.config.settings import Settings

# A reload applies a tool's labels, but its code is loaded only at start.
_READ_AT_START = {"tools.NAME.handler", "tools.NAME.description"}
# A reload applies these keys, although the rest of their section needs a restart.
_RELOADED_ALONE = {"approvals.user_decides"}
_BUNDLED = {"mesh.entry", "mesh.agents"}
_SCALARS = {types.StrType: "string", types.BoolType: "boolean", types.AnyType: "any value"}
_BOUNDS = {"ge": "≥", "gt": ">", "le": "≤", "lt": "<"}
_NO_PRACTICAL_BOUND = 1e9

VARIABLES = {
    "GENIE_CONFIG": "The config file. The default is `./genie.yaml`, if it exists.",
    "GENIE_DATA_DIR": "The directory for the database and the keys. The default is `./.genie`.",
    "GENIE_DATABASE_URL": "A PostgreSQL database to use instead of SQLite.",
    "GENIE_SECRET_KEY": "The key that signs tokens, instead of `secret.key` in the data directory.",
    "GENIE_SECRET_KEY_FILE": "A file that contains the value of `GENIE_SECRET_KEY`.",
    "GENIE_AUDIT_KEY": "The key that signs the audit log, instead of `audit.key` in the data directory.",
    "GENIE_AUDIT_KEY_FILE": "A file that contains the value of `GENIE_AUDIT_KEY`.",
    "GENIE_NATS_URL": "The NATS server through which agents' turns go to workers. Separate several with commas.",
    "GENIE_NATS_REPLICAS": "How many nodes of a NATS cluster store each queue, from 1 to 5. The default is 1.",
    "GENIE_URL": "The server that commands and the Python client call.",
    "GENIE_TOKEN": "The bearer token that commands and the Python client send.",
    "GENIE_TEAM": "The team that commands work in, for a token that can work in several.",
    "GENIE_KEY": "Any top-level config key, such as `GENIE_CAPTURE=full`. A list may be comma-separated.",
    "GENIE_SECTION__KEY": "Any nested config key, such as `GENIE_LIMITS__MAX_DEPTH=32`. The value is read as YAML.",
}
_INTRODUCTION = """This page lists every key of `genie.yaml`. [Configuration](../configuration.md) explains how the file
is loaded. `NAME` stands for a name that you choose, and `[]` for an item of a list. A key that ends in `_s` is in
seconds. The column "applied by" says whether a reload applies a change or the server needs a restart."""


def render() -> str:
    blocks = [_INTRODUCTION]
    for field in types.type_info(Settings).fields:
        rows = _rows(Settings, field, field.encode_name)
        blocks += [f"## {code(field.encode_name)}", table(["key", "type", "default", "applied by", "meaning"], rows)]
    variables = table(["variable", "meaning"], ([code(name), text] for name, text in VARIABLES.items()))
    return page("Config keys", *blocks, "## Environment variables", variables)


def _rows(owner: type, field: types.Field, key: str) -> Iterator[list[str]]:
    section_reloads = key.split(".")[0].removesuffix("[]") in RELOADED_KEYS
    reloads = key in _RELOADED_ALONE or (section_reloads and key not in _READ_AT_START)
    meaning = required(docstrings(owner).get(field.name), f"The config key {key} ({owner.__name__}.{field.name})")
    yield [code(key), _type_name(field.type), _default(field, key), "reload" if reloads else "restart", meaning]
    for prefix, section in _sections(field.type, key):
        for child in section.fields:
            yield from _rows(section.cls, child, f"{prefix}.{child.encode_name}")


@cache
def docstrings(cls: type) -> dict[str, str]:
    """Return the docstring of each attribute of a settings class, including inherited attributes."""
    if cls is msgspec.Struct:
        return {}
    return docstrings(cls.__base__) | {
        attribute.target.id: following.value.value
        for attribute, following in pairwise(ast.parse(inspect.getsource(cls)).body[0].body)
        if isinstance(attribute, ast.AnnAssign) and isinstance(following, ast.Expr)
    }


def _sections(kind: types.Type, key: str) -> Iterator[tuple[str, types.StructType]]:
    match kind:
        case types.StructType():
            yield key, kind
        case types.Metadata():
            yield from _sections(kind.type, key)
        case types.UnionType():
            for member in kind.types:
                yield from _sections(member, key)
        case types.DictType():
            yield from _sections(kind.value_type, f"{key}.NAME")
        case types.CollectionType():
            yield from _sections(kind.item_type, f"{key}[]")


def _type_name(kind: types.Type) -> str:
    match kind:
        case types.StructType():
            return "section"
        case types.Metadata():
            return _type_name(kind.type)
        case types.UnionType():
            return " or ".join(_type_name(each) for each in kind.types if not isinstance(each, types.NoneType))
        case types.DictType():
            return f"map to {_type_name(kind.value_type)}"
        case types.CollectionType():
            return f"list of {_type_name(kind.item_type)}"
        case types.LiteralType():
            return code(*kind.values)
        case types.IntType() | types.FloatType():
            limits = [(sign, getattr(kind, name)) for name, sign in _BOUNDS.items()]
            bounds = [f"{sign} {at:g}" for sign, at in limits if at is not None and at < _NO_PRACTICAL_BOUND]
            return ", ".join(["integer" if isinstance(kind, types.IntType) else "number", *bounds])
    return _SCALARS[type(kind)]


def _default(field: types.Field, key: str) -> str:
    value = field.default if field.default_factory is msgspec.NODEFAULT else field.default_factory()
    if isinstance(field.type, types.StructType):
        return ""
    if field.required:
        return "bundled" if key in _BUNDLED else "required"
    return "unset" if value is None else code(json.dumps(msgspec.to_builtins(value, order="deterministic")))
