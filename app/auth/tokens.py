"""Our own bearer tokens: JWTs signed with a key derived from the installation's secret."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import NamedTuple

import jwt
import msgspec

from genie_mesh.app.auth.groups import Membership
from genie_mesh.core.clock import Clock, moment
from genie_mesh.core.errors import Unauthenticated
from genie_mesh.core.ids import new_id
from genie_mesh.core.keys import Keys
from genie_mesh.core.section import Name
from genie_mesh.core.teams import TeamName
from genie_mesh.governance.model.caller import Caller, Role

ISSUER = "genie-mesh"


class Credential(NamedTuple):
    """A token with a valid signature. Its times are checked at every use."""

    caller: Caller
    token_id: str | None
    issued_at: float
    not_before: float
    expires_at: float
    after_revocation: float | None = None
    """The subject's cut-off when the token was issued, or 0 if it had none. None if its issuer could not know."""
    membership: Membership | None = None
    """The groups of an identity provider's token. They are mapped to teams at every use, because teams reload."""


class Claims(msgspec.Struct):
    sub: Name
    exp: float
    iat: float = 0
    nbf: float = 0
    jti: str | None = None
    agents: frozenset[str] = frozenset()

    def credential(self, roles: Iterable[Role], teams: frozenset[str] = frozenset()) -> Credential:
        caller = Caller(self.sub, frozenset(roles), self.agents, teams=teams)
        return Credential(caller, self.jti, self.iat, self.nbf, self.exp)


class _OwnClaims(Claims):
    roles: frozenset[Role] = frozenset()
    rev: float | None = None
    teams: frozenset[TeamName] = frozenset()


def verified(token: str, key: object, algorithm: str, issuer: str) -> dict[str, object]:
    """Return a token's claims. The caller checks the times with the injected clock, and checks the audience."""
    try:
        return jwt.decode(
            token,
            key,  # type: ignore[arg-type]
            [algorithm],
            issuer=issuer,
            options={"verify_exp": False, "verify_iat": False, "verify_nbf": False, "verify_aud": False},
        )
    except jwt.InvalidSignatureError:
        raise Unauthenticated("The token's signature is not this server's. Check `--data-dir`.") from None
    except jwt.InvalidAlgorithmError:
        raise Unauthenticated("The token is unsigned, or signed in a way that is not accepted.") from None
    except jwt.PyJWTError as error:
        raise Unauthenticated(f"The token is malformed: {error}.") from None


class Tokens:
    def __init__(self, keys: Keys, clock: Clock, cut_off: Callable[[str], float | None] = lambda _: None) -> None:
        self._cut_off = cut_off
        self._keys = keys
        self._key = keys.derive("tokens")
        self._clock = clock

    def issue(
        self, subject: str, roles: Iterable[Role], ttl_s: float, agents: Iterable[str] = (), teams: Iterable[str] = ()
    ) -> str:
        now = self._clock()
        claims = {
            "iss": ISSUER,
            "sub": subject,
            "roles": sorted(roles),
            "iat": now,
            "exp": now + ttl_s,
            "jti": new_id(),
        }
        if named := sorted(agents):
            claims["agents"] = named
        if named := sorted(teams):
            claims["teams"] = named
        if (cut_off := self._cut_off(subject)) is not None:
            claims["rev"] = cut_off
        return jwt.encode(claims, self._key, "HS256")

    def verify(self, token: str) -> Credential:
        key, accepted_until = self._signer_of(token)
        if accepted_until <= self._clock():
            raise Unauthenticated(
                "The secret key was rotated, and tokens of the old key stopped working at "
                f"{moment(accepted_until):%F %T} UTC. Make a new one with `genie token`."
            )
        claims = msgspec.convert(verified(token, key, "HS256", ISSUER), _OwnClaims)
        # A verified token is remembered, so its expiry must carry the end of the period.
        claims.exp = min(claims.exp, accepted_until)
        return claims.credential(claims.roles, claims.teams)._replace(after_revocation=claims.rev)

    def _signer_of(self, token: str) -> tuple[bytes, float]:
        """Return the retired key that signed the token, or else the current key, and until when it is accepted."""
        for retired in self._keys.inherited().token_keys:
            with suppress(Unauthenticated):
                verified(token, retired.key, "HS256", ISSUER)
                return retired.key, retired.accepted_until
        return self._key, math.inf
