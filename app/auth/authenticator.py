"""Turns a bearer token into a caller."""

from collections.abc import Callable, Sequence
from typing import Any

import jwt
import msgspec
from msgspec.structs import replace

from genie_mesh.app.auth.api_keys import PREFIX, ApiKeys
from genie_mesh.app.auth.groups import TeamGroups
from genie_mesh.app.auth.issuers import KEYS_LAST_S, Issuer, IssuerSettings
from genie_mesh.app.auth.revocations import Revocations
from genie_mesh.app.auth.tokens import Credential, Tokens
from genie_mesh.core.clock import Clock
from genie_mesh.core.errors import Unauthenticated
from genie_mesh.governance.model.caller import Caller

_MAX_REMEMBERED = 4096
_CLOCK_SKEW_S = 60


class Authenticator:
    def __init__(
        self,
        tokens: Tokens,
        issuers: Sequence[IssuerSettings],
        api_keys: ApiKeys,
        revocations: Revocations,
        team_groups: Callable[[], TeamGroups],
        clock: Clock,
    ) -> None:
        self._tokens = tokens
        self._issuers = [Issuer(issuer, clock) for issuer in issuers]
        self._api_keys = api_keys
        self._revocations = revocations
        self._team_groups = team_groups
        self._clock = clock
        # Checking a signature costs more than a whole gate decision on a short step.
        self._remembered: dict[str, tuple[Credential, float]] = {}

    async def caller(self, token: str) -> Caller:
        if token.startswith(PREFIX):
            return await self._api_keys.caller(token)
        credential, now = await self._credential(token), self._clock()
        self._revocations.note_use(credential, now)
        if credential.expires_at <= now:
            raise Unauthenticated("The token has expired. Make a new one with `genie token`.")
        if credential.not_before > now + _CLOCK_SKEW_S:
            raise Unauthenticated("The token is not valid yet.")
        if self._revocations.covers(credential):
            raise Unauthenticated("The token was revoked.")
        return self._in_teams(credential)

    def caller_of(self, issuer: IssuerSettings, claims: dict[str, Any]) -> Caller:
        """Map a provider's verified claims to a caller. Raise `Denied` if `teams` leaves it no place."""
        try:
            return self._in_teams(issuer.credential_of(claims))
        except msgspec.ValidationError as error:
            raise Unauthenticated(f"The token is malformed: {error}.") from None

    def _in_teams(self, credential: Credential) -> Caller:
        if credential.membership is None:
            return credential.caller
        return replace(credential.caller, teams=credential.membership.teams(self._team_groups()))

    async def id_of(self, token: str) -> str | None:
        """Return the id by which a token or an API key is revoked."""
        if token.startswith(PREFIX):
            return await self._api_keys.id_of(token)
        return (await self._credential(token)).token_id

    async def _credential(self, token: str) -> Credential:
        known = self._remembered.get(token)
        if known is None or self._clock() - known[1] > KEYS_LAST_S:
            known = await self._verify(token), self._clock()
            if len(self._remembered) >= _MAX_REMEMBERED:
                del self._remembered[next(iter(self._remembered))]
            self._remembered[token] = known
        return known[0]

    def _issuer_of(self, claims: dict[str, Any]) -> Issuer | None:
        """Return the entry of the token's issuer. If it is listed for several audiences, the last that fits counts."""
        listed = [issuer for issuer in self._issuers if issuer.settings.issuer == claims.get("iss")]
        fitting = [issuer for issuer in listed if issuer.settings.addressed_by(claims)]
        return (fitting or listed)[-1] if listed else None

    async def _verify(self, token: str) -> Credential:
        try:
            issuer = self._issuer_of(jwt.decode(token, options={"verify_signature": False}))
            return await issuer.verify(token) if issuer else self._tokens.verify(token)
        except (jwt.PyJWTError, msgspec.ValidationError, UnicodeError, RecursionError) as error:
            raise Unauthenticated(f"The token is malformed: {error}.") from None
