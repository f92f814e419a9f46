"""What erasure needs to find a run's texts, and the runs that were erased."""

import sqlalchemy as sa
from alembic import op

revision = "0012"
down_revision = "0011"


def upgrade() -> None:
    for name, key in (("erasures", ["run_id"]), ("run_links", ["link", "run_id"])):
        op.create_table(
            name,
            *(sa.Column(column, sa.String(), primary_key=True) for column in key),
            sa.Column("at", sa.Double(), nullable=False),
            sa.Column("team", sa.String(), primary_key=True, server_default=""),
        )
        op.create_index(f"ix_{name}_at", name, ["at"])
    for name in ("held_results", "proxy_threads"):
        op.add_column(name, sa.Column("run_id", sa.String(), nullable=True))
        op.create_index(f"ix_{name}_run_id", name, ["run_id"])
