"""Turns a sign-in at the identity provider into a token of our own, with the person's roles and teams."""

from collections.abc import Mapping, Sequence

import msgspec

from genie_mesh.app.auth.authenticator import Authenticator
from genie_mesh.app.auth.browser_sessions import BrowserSessions
from genie_mesh.app.auth.console_settings import OidcSettings
from genie_mesh.app.auth.issuers import IssuerSettings
from genie_mesh.app.auth.oidc import Attempt, OidcProvider, Person
from genie_mesh.app.auth.tokens import Tokens
from genie_mesh.core.clock import Clock
from genie_mesh.core.errors import Denied, Unauthenticated
from genie_mesh.core.storage.journal import Journal
from genie_mesh.governance.approvals.aliases import link

ATTEMPT_COOKIE = "genie_attempt_"
"""Followed by the attempt's `state`, so that sign-ins in several tabs do not disturb each other."""
ATTEMPT_LASTS_S = 15 * 60


class SingleSignOn:
    """The browser carries the attempt in a sealed cookie, so any server can finish what another began."""

    def __init__(
        self,
        settings: OidcSettings,
        issuers: Sequence[IssuerSettings],
        authenticator: Authenticator,
        tokens: Tokens,
        sessions: BrowserSessions,
        journal: Journal,
        clock: Clock,
    ) -> None:
        self._settings = settings
        self._mapping = settings.claim_mapping(issuers)
        self._provider = OidcProvider(settings, clock)
        self._authenticator = authenticator
        self._tokens = tokens
        self._sessions = sessions
        self._journal = journal
        self._clock = clock

    async def begin(self, redirect_uri: str, then: str) -> tuple[str, str, str]:
        """Return the provider's page, and the name and value of the attempt's cookie."""
        attempt = Attempt(redirect_uri, then, self._clock())
        name = ATTEMPT_COOKIE + attempt.state
        url = await self._provider.authorization_url(attempt)
        return url, name, self._sessions.seal(msgspec.json.encode(attempt), name)

    def attempt_of(self, state: str, cookies: Mapping[str, str]) -> Attempt:
        """Return the attempt that this browser began. Otherwise a link could sign a visitor in as somebody else."""
        name = ATTEMPT_COOKIE + state
        if name in cookies and (plain := self._sessions.unseal(cookies[name], name)):
            attempt = msgspec.json.decode(plain, type=Attempt)
            if self._clock() - attempt.started_at <= ATTEMPT_LASTS_S:
                return attempt
        raise Unauthenticated(
            f"This sign-in is over, took more than {ATTEMPT_LASTS_S // 60} minutes, or began in another browser. "
            "Sign in again."
        )

    async def finish(self, attempt: Attempt, answer: dict[str, str]) -> tuple[str, Person]:
        """Return the session's token, and whom it is for."""
        person = await self._provider.person(attempt, answer)
        caller = self._authenticator.caller_of(self._mapping, person.claims)
        if not caller.roles:
            raise Denied(
                f"You are {person.name}, but the identity provider's claim `{self._mapping.roles_claim}` gives you "
                "no role here. Ask an administrator for one.",
                rule="access.route",
            )
        link(self._journal, f"{self._settings.issuer} {caller.subject}", {person.name, *person.subjects}, self._clock())
        await self._journal.durable()
        return self._tokens.issue(person.name, caller.roles, self._settings.session_s, teams=caller.teams), person
