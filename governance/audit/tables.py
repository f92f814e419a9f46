"""Where entries and their seals are stored."""

from sqlalchemy import BigInteger, Column, Double, Index, Integer, Table, Text, text

from genie_mesh.core.storage.database import metadata
from genie_mesh.core.storage.team_tables import team_column

# In SQLite only an INTEGER key is the row id, which keeps the table in order of `seq`.
_SEQ = BigInteger().with_variant(Integer(), "sqlite")
# Most entries name no rule, and so need not pay for its index.
_HAS_RULE = text("rule IS NOT NULL")

audit_log = Table(
    "audit_log",
    metadata,
    Column("seq", _SEQ, primary_key=True, autoincrement=False),
    Column("timestamp", Double, nullable=False, index=True),
    Column("actor", Text, nullable=False),
    Column("agent_id", Text),
    Column("action", Text, nullable=False),
    Column("decision", Text, nullable=False),
    Column("run_id", Text),
    Column("trace_id", Text),
    Column("rule", Text),
    Column("reason", Text),
    Column("policy_hash", Text),
    Column("details", Text),
    Column("previous_hash", Text, nullable=False),
    Column("hash", Text, nullable=False),
    team_column(),
    *(Index(None, name, "seq") for name in ("trace_id", "run_id", "agent_id", "action", "decision", "actor")),
    Index(None, "rule", "seq", sqlite_where=_HAS_RULE, postgresql_where=_HAS_RULE),
)

ENTRY_COLUMNS = [column for column in audit_log.c if column.name != "team"]
"""What an entry is made of. `team` only repeats `details.team` for searches, and earlier schemas lack it."""

audit_seal = Table(
    "audit_seal",
    metadata,
    Column("kind", Text, primary_key=True),
    Column("seq", _SEQ, primary_key=True, autoincrement=False),
    Column("hash", Text, nullable=False),
    Column("timestamp", Double, nullable=False),
    Column("key", Text, nullable=False),
    Column("other_key", Text),
    Column("signature", Text, nullable=False),
)

audit_tree = Table(
    "audit_tree",
    metadata,
    Column("first", _SEQ, primary_key=True, autoincrement=False),
    Column("seq", _SEQ, nullable=False),
    Column("hash", Text, nullable=False),
    Column("root", Text, nullable=False),
    Column("timestamp", Text, nullable=False),
    Column("key", Text, nullable=False),
    Column("signature", Text, nullable=False),
)
"""Its one row is the signed root of the Merkle tree."""

audit_tree_node = Table(
    "audit_tree_node",
    metadata,
    Column("stop", _SEQ, primary_key=True, autoincrement=False),
    Column("start", _SEQ, primary_key=True, autoincrement=False),
    Column("hash", Text, nullable=False),
)
"""The hash of the subtree over the leaves from `start` up to but not including `stop`."""
