"""Tracks revoked tokens and subjects."""

from typing import Literal

from sqlalchemy import Column, Double, String, Table, select

from genie_mesh.app.auth.api_keys import ApiKeys
from genie_mesh.app.auth.elevations import Elevations
from genie_mesh.app.auth.tokens import Credential
from genie_mesh.core.clock import DAY_S, Clock
from genie_mesh.core.storage.database import Rows, metadata
from genie_mesh.core.storage.journal import Journal
from genie_mesh.governance.audit.log import AuditLog

revocations = Table(
    "revocations",
    metadata,
    Column("kind", String, primary_key=True),
    Column("name", String, primary_key=True),
    Column("at", Double, nullable=False),
)


_LONGEST_STEP_BACK_S = DAY_S
"""A clock that was once years ahead must not lock a subject out for years."""


class Revocations:
    """A revoked subject has a cut-off: a time that grows with each revocation, whatever the clock does.

    Our own tokens record the cut-off at their time of issue, so no clock decides whether they are revoked.
    Other tokens are revoked if they were issued at or before it.
    """

    def __init__(
        self, journal: Journal, audit: AuditLog, elevations: Elevations, api_keys: ApiKeys, clock: Clock
    ) -> None:
        self._journal = journal
        self._audit = audit
        self._elevations = elevations
        self._api_keys = api_keys
        self._clock = clock
        self._revoked: dict[tuple[str, str | None], float] = {}
        self._latest_time = clock()
        self._issued_ahead: dict[str, float] = {}
        """By subject, the latest `iat` that was ahead of this server's clock when it was seen."""
        journal.mirror(revocations, select(revocations), self._adopt)

    def _adopt(self, rows: Rows) -> None:
        self._revoked = {(row.kind, row.name): row.at for row in rows}

    def cut_off(self, subject: str) -> float:
        """Return 0 for a subject that was never revoked."""
        return self._revoked.get(("subject", subject), 0.0)

    async def watch_clock(self) -> None:
        """Remember the latest time seen, in case the clock steps back."""
        now = self._clock()
        self._latest_time = max(self._latest_time, now)
        self._issued_ahead = {subject: at for subject, at in self._issued_ahead.items() if at > now}

    def note_use(self, credential: Credential, now: float) -> None:
        """Make sure that a later revocation covers this token, even if its issuer's clock is ahead of ours."""
        self._latest_time = max(self._latest_time, now)
        if credential.issued_at > now and credential.after_revocation is None:
            subject = credential.caller.subject
            self._issued_ahead[subject] = max(credential.issued_at, self._issued_ahead.get(subject, 0))

    def covers(self, credential: Credential) -> bool:
        if ("jti", credential.token_id) in self._revoked:
            return True
        cut_off = self._revoked.get(("subject", credential.caller.subject))
        if cut_off is None:
            return False
        if credential.after_revocation is not None:
            return credential.after_revocation < cut_off
        return credential.issued_at <= cut_off

    async def revoke(self, kind: Literal["jti", "subject"], name: str, actor: str, reason: str | None) -> None:
        """Revoke one token or API key, or all the tokens, keys and elevations that a subject was given until now."""
        at = self._revoked[kind, name] = self._next_cut_off(name) if kind == "subject" else self._clock()
        self._journal.put(revocations, {"kind": kind, "name": name, "at": at})
        self._audit.record(actor=actor, action="token.revoke", decision="allow", reason=reason, details={kind: name})
        if kind == "subject":
            await self._elevations.end_all(name, actor)
        await self._api_keys.revoke_all(actor, reason, **{"subject" if kind == "subject" else "id": name})
        await self._journal.durable()

    def _next_cut_off(self, subject: str) -> float:
        now = self._clock()
        latest = min(self._latest_time, now + _LONGEST_STEP_BACK_S)
        # The step is a millisecond, so that it survives a database that prints fewer digits.
        return max(now, latest, self._issued_ahead.get(subject, 0), self.cut_off(subject) + 0.001)
