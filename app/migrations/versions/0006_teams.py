"""Gives each row a team. What is stored already belongs to none."""

from alembic import op
from sqlalchemy import Column, String, inspect

revision = "0006"
down_revision = "0005"

_WITH_OUR_IDS = (
    "approvals",
    "audit_log",
    "elevations",
    "evals",
    "held_runs",
    "incidents",
    "remembered_approvals",
    "switch_history",
)
# Callers choose the keys of these tables, and two teams may choose the same.
_WITH_CHOSEN_KEYS = (
    "active_switches",
    "activity",
    "agent_trust",
    "blames",
    "captured_steps",
    "gate_facts",
    "gate_runs",
    "held_results",
    "otlp_traces",
    "proxy_threads",
    "run_edges",
    "runs",
    "seen_tools",
    "shadow_counts",
    "shadow_examples",
    "slo_buckets",
    "spending",
    "tool_counts",
    "tool_definitions",
)


def upgrade() -> None:
    for name in (*_WITH_OUR_IDS, *_WITH_CHOSEN_KEYS):
        op.add_column(name, Column("team", String, nullable=False, server_default=""))
    for name in _WITH_CHOSEN_KEYS:
        key = inspect(op.get_bind()).get_pk_constraint(name)
        columns = [*key["constrained_columns"], "team"]
        if key["name"]:
            op.drop_constraint(key["name"], name)
            op.create_primary_key(key["name"], name, columns)
        else:
            _rebuild(name, columns)


def _rebuild(name: str, key: list[str]) -> None:
    """SQLite cannot change the key of a table."""
    with op.batch_alter_table(name, naming_convention={"pk": "%(table_name)s_pkey"}) as table:
        table.drop_constraint(f"{name}_pkey")
        table.create_primary_key(f"{name}_pkey", key)
