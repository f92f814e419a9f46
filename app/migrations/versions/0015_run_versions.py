"""The models, the version and the holds of each run."""

import sqlalchemy as sa
from alembic import op

revision = "0015"
down_revision = "0014"


def upgrade() -> None:
    op.add_column("runs", sa.Column("models", sa.String(), nullable=False, server_default="[]"))
    op.add_column("runs", sa.Column("version", sa.String(), nullable=True))
    op.add_column("runs", sa.Column("holds", sa.Integer(), nullable=False, server_default="0"))
