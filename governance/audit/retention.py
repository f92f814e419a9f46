"""Removes the oldest entries and signs a marker in their place."""

from sqlalchemy import Connection, select

from genie_mesh.governance.audit.chain import Broken, require_next
from genie_mesh.governance.audit.format import GENESIS, Damaged, Signer
from genie_mesh.governance.audit.rows import newest_seal, records_of, store_seal
from genie_mesh.governance.audit.tables import ENTRY_COLUMNS, audit_log, audit_seal

_BATCH = 250


def remove_batch(connection: Connection, signer: Signer, before: float, now: float) -> int:
    """Verify each entry before removing it, so that one changed since the last verification is kept."""
    marker = newest_seal(connection, "retention", signer.key)
    start, digest = (marker.seq, marker.hash) if marker else (0, GENESIS)
    seq = start
    rows = [tuple(row) for row in connection.execute(select(*ENTRY_COLUMNS).order_by("seq").limit(_BATCH))]
    for row, record in zip(rows, records_of(rows), strict=True):
        if isinstance(record, Damaged) or row[1] >= before:
            break
        try:
            require_next(record, seq, digest)
        except Broken:
            break
        seq, digest = record.seq, record.hash
    if seq > start:
        connection.execute(audit_log.delete().where(audit_log.c.seq <= seq))
        superseded = audit_seal.c.kind.in_(["head", "retention"]) & (audit_seal.c.seq < seq)
        connection.execute(audit_seal.delete().where(superseded))
        store_seal(connection, signer.seal("retention", seq, digest, now))
    return seq - start
