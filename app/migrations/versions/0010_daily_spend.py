"""Adds the table of the spending report, and fills it from the stored runs."""

import sqlalchemy as sa
from alembic import op

revision = "0010"
down_revision = "0009"

# A run names no model, and counts as one call on the day that it started.
_NAMES = {"subject": "owner", "model": "''", "workflow": "COALESCE(workflow, '')"}
_TOKENS = "COALESCE(input_tokens, 0) + COALESCE(output_tokens, 0)"
_AMOUNTS = {
    "tokens": _TOKENS,
    "cost_micros": "cost_micros",
    "unpriced_tokens": f"CASE WHEN cost_micros IS NULL THEN {_TOKENS} END",
    "unpriced_calls": "CASE WHEN cost_micros IS NULL THEN 1 END",
}
_MAX_AMOUNT = 10**12


def upgrade() -> None:
    op.create_table(
        "daily_spend",
        sa.Column("kind", sa.String(), primary_key=True),
        sa.Column("day", sa.BigInteger(), primary_key=True),
        sa.Column("name", sa.String(), primary_key=True),
        sa.Column("unit", sa.String(), primary_key=True),
        sa.Column("amount", sa.BigInteger(), nullable=False),
        sa.Column("team", sa.String(), primary_key=True, server_default=""),
    )
    # A cast cuts off the fraction on SQLite, but rounds on PostgreSQL.
    is_sqlite = op.get_bind().dialect.name == "sqlite"
    day, least = ("started_at / 86400", "MIN") if is_sqlite else ("FLOOR(started_at / 86400)", "LEAST")
    for kind, name in _NAMES.items():
        for unit, amount in _AMOUNTS.items():
            op.execute(f"""
                INSERT INTO daily_spend (kind, day, name, unit, amount, team)
                SELECT '{kind}', day, name, '{unit}', SUM({least}(amount, {_MAX_AMOUNT})), team
                FROM (
                    SELECT CAST({day} AS BIGINT) AS day, {name} AS name, {amount} AS amount, team
                    FROM runs WHERE providers <> '[]' AND door <> 'otlp'
                ) AS charged
                WHERE amount IS NOT NULL GROUP BY day, name, team
            """)
