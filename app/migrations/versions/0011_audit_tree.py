"""The Merkle tree over the audit log. The server fills it after it has started, since that needs the audit key."""

import sqlalchemy as sa
from alembic import op

revision = "0011"
down_revision = "0010"

_SEQ = sa.BigInteger().with_variant(sa.Integer(), "sqlite")


def upgrade() -> None:
    op.create_table(
        "audit_tree",
        sa.Column("first", _SEQ, primary_key=True, autoincrement=False),
        sa.Column("seq", _SEQ, nullable=False),
        *(sa.Column(name, sa.Text(), nullable=False) for name in ("hash", "root", "timestamp", "key", "signature")),
    )
    op.create_table(
        "audit_tree_node",
        sa.Column("stop", _SEQ, primary_key=True, autoincrement=False),
        sa.Column("start", _SEQ, primary_key=True, autoincrement=False),
        sa.Column("hash", sa.Text(), nullable=False),
    )
