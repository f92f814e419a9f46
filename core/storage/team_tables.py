"""The one place that keeps teams apart in the database.

A table with a `team` column belongs to teams. Wherever a statement reads, updates or deletes in such a table, it is
compiled with a condition that leaves only the rows of the visible teams. A new row gets the current team.
"""

from typing import Any

from sqlalchemy import Column, ColumnElement, Delete, String, Table, Update, bindparam, func, literal_column
from sqlalchemy.ext.compiler import compiles
from sqlalchemy.sql.compiler import SQLCompiler

from genie_mesh.core.teams import NO_TEAM, current_scope, current_team

VISIBLE = "visible_teams"
"""The parameter that `visible_teams` fills."""


def team_column(*, primary_key: bool = False) -> Column[str]:
    """Return the `team` column, which must be the table's last column.

    Make it part of the primary key if callers choose the rest of the key, as they do with a run's id.
    """
    return Column("team", String, primary_key=primary_key, nullable=False, default=current_team, server_default=NO_TEAM)


def visible_teams() -> str:
    """Return the teams as `,a,b,`, or an empty text for all. A list would need a statement for each length."""
    visible = current_scope().visible
    return "" if visible is None else f",{','.join(visible)},"


_VISIBLE = bindparam(VISIBLE, callable_=visible_teams, type_=String)


def _is_visible(table: Table, compiler: SQLCompiler) -> ColumnElement[bool]:
    position = func.instr if compiler.dialect.name == "sqlite" else func.strpos
    empty, comma, zero = (literal_column(text, String) for text in ("''", "','", "0"))
    return (empty == _VISIBLE) | (position(_VISIBLE, comma + table.c.team + comma) > zero)


@compiles(Table)
def _table(table: Table, compiler: SQLCompiler, **options: Any) -> str:
    name: str = compiler.visit_table(table, **options)  # type: ignore[no-untyped-call]
    if "team" not in table.c or not options.get("asfrom") or options.get("iscrud"):
        return name
    rows = f"(SELECT * FROM {name} WHERE {compiler.process(_is_visible(table, compiler))})"
    alias = options.get("enclosing_alias")
    return rows if alias is not None and alias.element is table else f"{rows} AS {name}"


@compiles(Update)
@compiles(Delete)
def _change(statement: Update | Delete, compiler: SQLCompiler, **options: Any) -> str:
    if isinstance(table := statement.table, Table) and "team" in table.c:
        statement = statement.where(_is_visible(table, compiler))
    compiled: str = getattr(compiler, f"visit_{statement.__visit_name__}")(statement, **options)
    return compiled
