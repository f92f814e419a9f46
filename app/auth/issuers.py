"""Verifies tokens from an organisation's identity provider against its published keys."""

import asyncio
import logging
from typing import Any

import jwt
import msgspec

from genie_mesh.app.auth.groups import Membership
from genie_mesh.app.auth.tokens import Claims, Credential, verified
from genie_mesh.core.clock import Clock
from genie_mesh.core.errors import Unauthenticated, Unavailable
from genie_mesh.core.network import BadNetworkSetting, httpx_options
from genie_mesh.core.section import HttpUrl, Name, Section
from genie_mesh.governance.model.caller import ROLES, Role

log = logging.getLogger(__name__)

KEYS_LAST_S = 600
_BETWEEN_FETCHES_S = 10
_TIMEOUT_S = 5
_OTHER_SERVICE = (
    "The token is meant for another service: its `aud` is not a configured `audience`, "
    "and it is not an access token without `aud` from a configured `client_id`."
)


class IssuerSettings(Section, frozen=True):
    issuer: Name
    """The value of `iss` in this provider's tokens."""
    jwks_url: HttpUrl
    """The address of the provider's public keys."""
    audience: Name | None = None
    """The value that a token's `aud` must contain."""
    client_id: Name | None = None
    """Accepts this client's access tokens that have no `aud`, which is how Amazon Cognito issues them."""
    roles_claim: Name = "roles"
    """The claim that lists the roles. It can be a dotted path, such as `realm_access.roles`."""
    roles: dict[str, Role] | None = None
    """A map from the provider's role names to Genie Mesh roles. If unset, the names must be the same."""
    groups_claim: Name = "groups"
    """The claim that lists the groups, which `teams.*.groups` maps to teams. It can be a dotted path."""
    global_groups: tuple[Name, ...] = ()
    """When `teams` is set, the members of these groups have their roles on the whole server. `*` stands for
    everyone who is in no team."""

    def __post_init__(self) -> None:
        if self.audience is None and self.client_id is None:
            raise ValueError("an issuer needs `audience`, or `client_id` for access tokens that have no `aud`")

    def addressed_by(self, claims: dict[str, Any]) -> bool:
        """True if a token with these claims is meant for the service that this entry describes."""
        if "aud" in claims:
            named = claims["aud"] if isinstance(claims["aud"], list) else [claims["aud"]]
            return self.audience is not None and self.audience in named
        is_access_token = claims.get("token_use", "access") == "access"
        return self.client_id is not None and claims.get("client_id") == self.client_id and is_access_token

    def credential_of(self, claims: dict[str, Any]) -> Credential:
        """Read the verified claims of one of this provider's tokens."""
        roles, groups = _claim(claims, self.roles_claim), _claim(claims, self.groups_claim)
        named = _names(roles.split() if isinstance(roles, str) else roles)
        ours: dict[str, Role] = {role: role for role in ROLES} if self.roles is None else self.roles
        credential = msgspec.convert(claims, Claims).credential(ours[name] for name in named if name in ours)
        # A group's name may hold blanks, so a text is one group.
        membership = Membership(_names([groups] if isinstance(groups, str) else groups), self.global_groups)
        return credential._replace(membership=membership)


def _claim(claims: dict[str, Any], path: str) -> Any:
    claim: Any = claims.get(path)
    if claim is None:
        claim = claims
        for part in path.split("."):
            claim = claim.get(part) if isinstance(claim, dict) else None
    return claim


def _names(claim: Any) -> frozenset[str]:
    return frozenset(name for name in claim if isinstance(name, str)) if isinstance(claim, list) else frozenset()


class Issuer:
    def __init__(self, settings: IssuerSettings, clock: Clock) -> None:
        self.settings = settings
        self._clock = clock
        self._keys: dict[str | None, jwt.PyJWK] = {}
        self._fetched_at = self._tried_at = float("-inf")
        self._turn = asyncio.Lock()

    async def verify(self, token: str) -> Credential:
        key = await self._key(jwt.get_unverified_header(token).get("kid"))
        # The algorithm comes from the key, because an attacker controls the token's header.
        payload = verified(token, key.key, key.algorithm_name, self.settings.issuer)
        if not self.settings.addressed_by(payload):
            raise Unauthenticated(_OTHER_SERVICE)
        return self.settings.credential_of(payload)

    async def _key(self, key_id: str | None) -> jwt.PyJWK:
        if key_id not in self._keys or self._clock() - self._fetched_at > KEYS_LAST_S:
            async with self._turn:
                # Made-up key ids must not turn into a flood of fetches.
                if self._clock() - self._tried_at > _BETWEEN_FETCHES_S:
                    self._tried_at = self._clock()
                    await self._fetch()
        if not self._keys:
            raise Unavailable(f"The keys of {self.settings.issuer} cannot be fetched.", rule="auth.jwks")
        if key_id is None and len(self._keys) == 1:
            return next(iter(self._keys.values()))
        if key_id not in self._keys:
            raise Unauthenticated("The token is signed with a key that its issuer does not publish.")
        return self._keys[key_id]

    async def _fetch(self) -> None:
        """Fetch the issuer's keys. If the fetch fails, the previous keys stay in use."""
        import httpx

        url = self.settings.jwks_url
        try:
            async with asyncio.timeout(_TIMEOUT_S), httpx.AsyncClient(**httpx_options(url)) as client:
                published = jwt.PyJWKSet.from_dict((await client.get(url)).raise_for_status().json())
        except BadNetworkSetting as error:
            log.error("the keys of %s cannot be fetched: %s", self.settings.issuer, error.detail)
            return
        except (httpx.HTTPError, TimeoutError, ValueError, AttributeError, jwt.PyJWTError) as error:
            log.error("the keys of %s cannot be fetched: %s", self.settings.issuer, type(error).__name__)
            return
        self._keys = {
            key.key_id: key for key in published.keys if key.key_type != "oct" and key.public_key_use != "enc"
        }
        self._fetched_at = self._clock()
