"""Tells the fields that are for programs, such as ids and ciphertext, from those for readers, and edits around them."""

import re
from functools import lru_cache
from typing import Any

from genie_mesh.app.adapters.llm.content import Body, Redact, without_ciphertext

_OPAQUE = re.compile(r"(?:.*_)?(?:ids?|signature|fingerprint|b64)|.*Signature|encrypted.*|obfuscation|model")
_LABELS = frozenset({"type", "object", "role", "status", "finish_reason", "stop_reason", "service_tier"})
_WORD = re.compile(r"[A-Za-z_.]{0,64}|[a-z_]{0,40}\d{0,3}[a-z_]{0,24}")


@lru_cache(maxsize=1024)
def is_word(name: str) -> bool:
    return _WORD.fullmatch(name) is not None


@lru_cache(maxsize=1024)
def _names_opaque(name: str) -> bool:
    return _OPAQUE.fullmatch(name) is not None


def is_opaque(name: str, text: str) -> bool:
    """Ids, signatures and ciphertext are for programs, and a chance finding in one would ruin it."""
    return _names_opaque(name) and " " not in text and "@" not in text


def with_the_rest_redacted(item: Body, redact: Redact, *but: str) -> Body:
    """Redact an item of a request, but for the named fields and for what a provider must get back unchanged."""
    rest = {
        name: value for name, value in item.items() if value and name not in but and not _is_for_programs(item, name)
    }
    if not rest or is_signed(item) or (allowed := redact(readable := without_ciphertext(rest))) == readable:
        return item
    return {name: value for name, value in item.items() if name not in rest} | dict(_edited_copy(rest, allowed))


def _edited_copy(value: Any, allowed: Any) -> Any:
    """Return a copy of `value` with the edits of `allowed`. Signed thinking stays as it is."""
    if isinstance(value, list):
        return [*map(_edited_copy, value, allowed)]
    if not isinstance(value, dict):
        return allowed
    if is_signed(value):
        return value
    copy: Body = {}
    edits = iter(allowed.items())
    for name, item in value.items():
        shown, edit = (name, item) if "encrypted" in name else next(edits)
        copy[shown] = item if _is_for_programs(value, name) else _edited_copy(item, edit)
    return copy


def _is_for_programs(holder: Body, name: str) -> bool:
    return "encrypted" in name or (isinstance(holder[name], str) and is_fixed(holder, name))


def is_signed(value: Body) -> bool:
    return bool(value.get("signature")) and str(value.get("type")).startswith(("thinking", "reasoning"))


def is_fixed(holder: Body, name: str) -> bool:
    """Return true if this string is a label, an id or ciphertext, which no check reads or changes."""
    if name in _LABELS:
        return is_word(holder[name])
    if name == "data":
        return str(holder.get("type")).endswith(("redacted_thinking", "encrypted"))
    return is_opaque(name, holder[name])


def edit_in_place(value: Any, allowed: Any) -> Any:
    """Make the edits of `allowed`, which lacks the ciphertext, in `value` itself. Events share its objects."""
    if isinstance(value, list) and isinstance(allowed, list):
        value[:] = map(edit_in_place, value, allowed)
    elif isinstance(value, dict) and isinstance(allowed, dict):
        names = [name for name in value if "encrypted" not in name]
        for name, (shown, item) in zip(names, allowed.items(), strict=True):
            if not (isinstance(value[name], str) and is_opaque(name, value[name])):
                value[name] = edit_in_place(value[name], item)
            if shown != name:
                value[shown] = value.pop(name)
    else:
        return allowed
    return value
