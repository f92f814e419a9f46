"""How people sign in to the console."""

import os
from collections.abc import Sequence
from urllib.parse import urlsplit

from genie_mesh.app.auth.issuers import IssuerSettings
from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.section import HttpUrl, Name, Seconds, Section
from genie_mesh.governance.model.caller import Role

_CLAIM_KEYS = ("roles_claim", "roles", "groups_claim", "global_groups")


class OidcSettings(Section, frozen=True):
    issuer: HttpUrl
    """The provider's issuer. Its other addresses are read from `/.well-known/openid-configuration` below it."""
    client_id: Name
    """The console's id at the provider. Register `/console/sign-in/callback` there as its redirect address."""
    client_secret_env: Name | None = None
    """The environment variable that holds the client's secret. Leave it out for a public client."""
    scopes: tuple[Name, ...] | None = None
    """The scopes besides `openid`. The default is those of `email`, `profile`, `groups` and `roles` on offer."""
    session_s: Seconds = 8 * 3600
    """How long a sign-in lasts. A person's roles and teams are read again at the next one."""
    roles_claim: Name | None = None
    """As under `issuers`. An entry there with the same issuer replaces this key and the three that follow."""
    roles: dict[str, Role] | None = None
    """As under `issuers`."""
    groups_claim: Name | None = None
    """As under `issuers`."""
    global_groups: tuple[Name, ...] | None = None
    """As under `issuers`."""

    def __post_init__(self) -> None:
        address = urlsplit(self.issuer)
        if address.query or address.fragment or "/.well-known/" in address.path:
            raise ValueError("`issuer` is the value of `iss` in the provider's tokens, with no query or `.well-known`")

    def secret(self) -> str | None:
        if self.client_secret_env is None:
            return None
        if not (secret := os.environ.get(self.client_secret_env, "").strip()):
            raise InvalidInput(f"console.oidc.client_secret_env names {self.client_secret_env}, which is not set.")
        return secret

    def claim_mapping(self, issuers: Sequence[IssuerSettings]) -> IssuerSettings:
        """Return the entry that says how claims become roles and teams. It is not used to verify anything."""
        listed = [each for each in issuers if each.issuer == self.issuer]
        if listed:
            ours = [each for each in listed if self.client_id in (each.audience, each.client_id)]
            return (ours or listed)[-1]
        given = {key: getattr(self, key) for key in _CLAIM_KEYS if getattr(self, key) is not None}
        return IssuerSettings(issuer=self.issuer, jwks_url=self.issuer, audience=self.client_id, **given)


class ConsoleSettings(Section, frozen=True):
    oidc: OidcSettings | None = None
    """The OpenID Connect provider for single sign-on."""

    def warnings(self, issuers: Sequence[IssuerSettings]) -> list[str]:
        if self.oidc is None or all(each.issuer != self.oidc.issuer for each in issuers):
            return []
        return [
            f"console.oidc.{key}: it has no effect, because the entry of `issuers` with the same issuer decides."
            for key in _CLAIM_KEYS
            if getattr(self.oidc, key) is not None
        ]
