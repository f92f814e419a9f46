"""Removes the oldest entries and signs a marker in their place."""

from sqlalchemy import Connection, select

from genie_mesh.governance.audit.chain import Broken, require_next
from genie_mesh.governance.audit.format import GENESIS, Damaged, Signer
from genie_mesh.governance.audit.rows import newest_seal, records_of, store_seal
from genie_mesh.governance.audit.tables import ENTRY_COLUMNS, audit_log, audit_seal
from genie_mesh.governance.audit.tree import fetch_with, prune, stored_root

_BATCH = 250


def remove_batch(connection: Connection, signer: Signer, before: float, now: float) -> int:
    """Verify each entry before removing it, so that one changed since the last verification is kept."""
    marker = newest_seal(connection, "retention", signer.key)
    start, digest = (marker.seq, marker.hash) if marker else (0, GENESIS)
    seq = start
    # The tree can be extended only with entries that are still there, so those past its root stay.
    tree = stored_root(fetch_with(connection), signer.key)
    if tree is None:
        return 0
    rows = [tuple(row) for row in connection.execute(select(*ENTRY_COLUMNS).order_by("seq").limit(_BATCH))]
    for row, record in zip(rows, records_of(rows), strict=True):
        if isinstance(record, Damaged) or row[1] >= before or record.seq > tree.seq:
            break
        try:
            require_next(record, seq, digest)
        except Broken:
            break
        seq, digest = record.seq, record.hash
    if seq > start:
        prune(connection, tree.first, start, seq)
        connection.execute(audit_log.delete().where(audit_log.c.seq <= seq))
        superseded = audit_seal.c.kind.in_(["head", "retention"]) & (audit_seal.c.seq < seq)
        connection.execute(audit_seal.delete().where(superseded))
        store_seal(connection, signer.seal("retention", seq, digest, now))
    return seq - start
