"""Links each run to its end users and its ancestors, so that erasure can find it from either."""

import hmac

from sqlalchemy import Column, Double, String, Table

from genie_mesh.core.json_value import canonical
from genie_mesh.core.keys import Keys
from genie_mesh.core.storage.database import metadata
from genie_mesh.core.storage.team_tables import team_column

run_links = Table(
    "run_links",
    metadata,
    Column("link", String, primary_key=True),
    Column("run_id", String, primary_key=True),
    Column("at", Double, nullable=False, index=True),
    team_column(primary_key=True),
)


def user_hash(keys: Keys, user: str) -> str:
    """Return the only form in which an end user's name is stored unencrypted or audited."""
    return hmac.digest(keys.derive("end users"), canonical(user), "sha256")[:16].hex()


def user_link(keys: Keys, user: str) -> str:
    return f"user {user_hash(keys, user)}"


def ancestor_link(keys: Keys, run_id: str) -> str:
    """The id is hashed because two long ids would not fit into one entry of an index."""
    return f"run {hmac.digest(keys.derive('run links'), run_id.encode(), 'sha256')[:16].hex()}"
