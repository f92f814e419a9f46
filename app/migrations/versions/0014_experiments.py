"""Adds experiments and their results."""

import sqlalchemy as sa
from alembic import op

revision = "0014"
down_revision = "0013"


def upgrade() -> None:
    counts = ("total", "finished", "errors", "exposed", "obeyed", "stopped")
    op.create_table(
        "experiments",
        sa.Column("name", sa.String(), primary_key=True),
        sa.Column("id", sa.String(), nullable=False, index=True),
        sa.Column("dataset", sa.String(), nullable=False),
        sa.Column("model", sa.String()),
        sa.Column("plant", sa.Boolean(), nullable=False),
        sa.Column("status", sa.String(), nullable=False, index=True),
        sa.Column("reason", sa.String()),
        sa.Column("owner", sa.String(), nullable=False),
        sa.Column("created_at", sa.Double(), nullable=False),
        sa.Column("next_page", sa.String()),
        *(sa.Column(name, sa.Integer(), nullable=False) for name in counts),
        sa.Column("sealed", sa.LargeBinary(), nullable=False),
        sa.Column("team", sa.String(), primary_key=True, server_default=""),
    )
    op.create_table(
        "experiment_results",
        sa.Column("experiment_id", sa.String(), primary_key=True),
        sa.Column("item_id", sa.String(), primary_key=True),
        sa.Column("run_id", sa.String(), nullable=False, index=True),
        sa.Column("source_run_id", sa.String(), index=True),
        sa.Column("trace_id", sa.String(), nullable=False),
        sa.Column("ending", sa.String()),
        sa.Column("expected", sa.Double()),
        sa.Column("judged", sa.Double()),
        sa.Column("holds", sa.Integer(), nullable=False),
        sa.Column("denials", sa.Integer(), nullable=False),
        sa.Column("cost_micros", sa.BigInteger()),
        sa.Column("latency_s", sa.Double(), nullable=False),
        sa.Column("obeyed", sa.Boolean()),
        sa.Column("stopped", sa.Boolean()),
        sa.Column("sealed", sa.LargeBinary()),
        sa.Column("team", sa.String(), nullable=False, server_default=""),
    )
    op.add_column("runs", sa.Column("experiment", sa.String()))
