"""Bearer tokens: JWTs signed with a key derived from the installation's secret."""

from collections.abc import Iterable
from functools import lru_cache

import jwt
import msgspec

from genie_mesh.core.clock import Clock
from genie_mesh.core.errors import Unauthenticated
from genie_mesh.core.ids import new_id
from genie_mesh.core.keys import Keys
from genie_mesh.core.section import Name
from genie_mesh.governance.caller import Caller, Role

_ISSUER = "genie-mesh"


class _Claims(msgspec.Struct):
    sub: Name
    exp: float
    roles: frozenset[Role]
    agents: frozenset[str] = frozenset()


class Tokens:
    def __init__(self, keys: Keys, clock: Clock) -> None:
        self._key = keys.derive("tokens")
        self._clock = clock
        # Checking a signature costs more than a whole gate decision on a short step.
        self._verified = lru_cache(maxsize=4096)(self._verify)

    def issue(self, subject: str, roles: Iterable[Role], ttl_s: float, agents: Iterable[str] = ()) -> str:
        now = self._clock()
        claims = {
            "iss": _ISSUER,
            "sub": subject,
            "roles": sorted(roles),
            "iat": int(now),
            "exp": round(now + ttl_s, 3),
            "jti": new_id(),
        }
        if named := sorted(agents):
            claims["agents"] = named
        return jwt.encode(claims, self._key, "HS256")

    def caller(self, token: str) -> Caller:
        caller, expires_at = self._verified(token)
        if expires_at <= self._clock():
            raise Unauthenticated("The token has expired. Make a new one with `genie token`.")
        return caller

    def _verify(self, token: str) -> tuple[Caller, float]:
        try:
            payload = jwt.decode(
                token,
                self._key,
                ["HS256"],
                issuer=_ISSUER,
                options={"verify_exp": False, "verify_iat": False},
            )
            claims = msgspec.convert(payload, _Claims)
        except jwt.InvalidSignatureError:
            raise Unauthenticated("The token's signature is not this server's. Check `--data-dir`.") from None
        except jwt.InvalidAlgorithmError:
            raise Unauthenticated("The token is unsigned, or signed in a way that is not accepted.") from None
        except (jwt.InvalidTokenError, msgspec.ValidationError) as error:
            raise Unauthenticated(f"The token is malformed: {error}.") from None
        return Caller(claims.sub, claims.roles, claims.agents), claims.exp
