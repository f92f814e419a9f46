"""What opens the digests in the audit entries of approved calls."""

import sqlalchemy as sa
from alembic import op

revision = "0008"
down_revision = "0007"


def upgrade() -> None:
    op.create_table(
        "approved_calls",
        sa.Column("id", sa.String(), primary_key=True),
        sa.Column("run_id", sa.String(), nullable=False),
        sa.Column("at", sa.Double(), nullable=False),
        sa.Column("sealed", sa.LargeBinary(), nullable=False),
        sa.Column("team", sa.String(), nullable=False, server_default=""),
    )
    op.create_index("ix_approved_calls_run_id", "approved_calls", ["run_id"])
    op.create_index("ix_approved_calls_at", "approved_calls", ["at"])
