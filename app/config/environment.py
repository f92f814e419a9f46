"""Reads config keys from variables such as `GENIE_CAPTURE` and `GENIE_LIMITS__MAX_DEPTH`."""

import os
from collections.abc import Iterator
from typing import Any

import yaml
from msgspec import Struct

from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.files.type_shape import children, fields_of, shapes
from genie_mesh.core.files.yaml_file import convert_config

_PREFIX = "GENIE_"


def overrides(settings: type[Struct]) -> Iterator[dict[str, Any]]:
    """Yield a piece of config for each variable. A section comes before the keys inside it, so that those win."""
    for name in sorted(os.environ):
        if not name.startswith(_PREFIX):
            continue
        path, text = name.removeprefix(_PREFIX).lower().split("__"), os.environ[name]
        # Variables such as GENIE_URL are not config keys. Compose passes an unset variable on as an empty one.
        if len(path) == 1 and (path[0] not in fields_of(settings) or not text.strip()):
            continue
        value = _value(name, text, _type_at(path, settings))
        for key in reversed(path):
            value = {key: value}
        yield value


def _type_at(path: list[str], type_: Any) -> Any:
    for key in path:
        [(_, _, type_)] = children({key: None}, type_)
    return type_


def _value(name: str, text: str, type_: Any) -> Any:
    wanted = shapes(type_)
    value = _parsed(name, text.strip(), wanted)
    # A mapping may be complete only together with the file. Anything else is checked here, to name the variable.
    if value is not None and not (isinstance(value, dict) and dict in wanted):
        convert_config(value, type_, name)
    return value


def _parsed(name: str, text: str, wanted: set[Any]) -> Any:
    try:
        value = yaml.safe_load(text)
    except (yaml.YAMLError, ValueError, RecursionError):
        # A glob such as `*@example.com` is not YAML.
        if text.startswith(("[", "{", "- ", '"', "'")) or not wanted & {str, list}:
            raise InvalidInput(f"{name} is not a valid YAML value.") from None
        value = text
    if value is None or isinstance(value, list | dict):
        return value
    if list in wanted and str not in wanted:
        items = value if isinstance(value, str) else text
        return [item.strip() for item in items.split(",") if item.strip()]
    return text if str in wanted and type(value) not in wanted else value
