"""The items of datasets."""

import sqlalchemy as sa
from alembic import op

revision = "0013"
down_revision = "0012"


def upgrade() -> None:
    op.create_table(
        "dataset_items",
        sa.Column("id", sa.String(), primary_key=True),
        sa.Column("dataset", sa.String(), nullable=False),
        sa.Column("run_id", sa.String(), nullable=True),
        sa.Column("at", sa.Double(), nullable=False),
        sa.Column("sealed", sa.LargeBinary(), nullable=False),
        sa.Column("team", sa.String(), nullable=False, server_default=""),
    )
    op.create_index("ix_dataset_items_run_id", "dataset_items", ["run_id"])
    op.create_index("ix_dataset_items_dataset_id", "dataset_items", ["dataset", "id"])
