"""Tells whether an SQL statement only reads."""

import logging
import re
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from sqlglot import exp

_MAX_CHARS = 10_000
_DIALECTS = ("postgres", "mysql")
_MAY_WRITE = re.compile(r"\b(?:insert|update|delete|merge|drop|alter|create|truncate|grant|into)\b", re.IGNORECASE)
# Databases disagree on where these end a string or a comment, so one could run what the parser skipped.
_READ_DIFFERENTLY = re.compile(r"/\*[!+M]|\\['\"]|/\*(?:(?!\*/).)*/\*|;\s*\S", re.DOTALL)

# The parser warns of what it cannot read, and quotes the statement.
logging.getLogger("sqlglot").setLevel(logging.CRITICAL)


def only_reads(statement: str) -> bool:
    """Return true for one query that writes nothing and calls no function that the parser does not know."""
    if len(statement) > _MAX_CHARS or _READ_DIFFERENTLY.search(statement) or not (trees := _parsed(statement)):
        return False
    from sqlglot import exp

    unsafe = (*_writes(), exp.Anonymous, exp.Command, exp.Lock, exp.NextValueFor)
    return all(isinstance(tree, (exp.Query, exp.Describe)) and not tree.find(*unsafe) for tree in trees)


def writes(text: str) -> bool:
    """Return true if a text that need not be SQL at all, such as a search term, parses as a statement that writes."""
    if not _MAY_WRITE.search(text):
        return False
    return len(text) > _MAX_CHARS or any(tree.find(*_writes()) for tree in _parsed(text))


def _writes() -> "tuple[type[exp.Expr], ...]":
    from sqlglot import exp

    return (
        exp.Insert,
        exp.Update,
        exp.Delete,
        exp.Merge,
        exp.Drop,
        exp.Alter,
        exp.Create,
        exp.TruncateTable,
        exp.Grant,
        exp.Into,
    )


def _parsed(text: str) -> "list[exp.Expr]":
    # The parser is slow to import, and most servers have no SQL tool.
    import sqlglot

    for dialect in _DIALECTS:
        try:
            return [tree for tree in sqlglot.parse(text, dialect) if tree is not None]
        except (sqlglot.errors.SqlglotError, RecursionError):
            continue
    return []
