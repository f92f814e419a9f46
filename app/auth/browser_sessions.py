"""A browser's sign-in: a bearer token, encrypted, in cookies that scripts cannot read."""

import base64
import hmac
import secrets
import zlib
from collections.abc import Iterable, Mapping

import msgspec
from cryptography.exceptions import InvalidTag

from genie_mesh.app.auth.revocations import Revocations
from genie_mesh.app.auth.tokens import Tokens
from genie_mesh.core.clock import Clock
from genie_mesh.core.errors import TooLarge, Unauthenticated
from genie_mesh.core.keys import Keys

COOKIE = "genie_session"
_LINK_LASTS_S = 3600
_SESSION_LASTS_S = 12 * 3600
_PART_LENGTH = 4000
"""A browser silently drops a cookie of more than 4,096 bytes, so a long session is split."""
_PARTS = (COOKIE, *(f"{COOKIE}_{number}" for number in range(2, 21)))
_LONGEST_TOKEN = 65_536
_PACKED = b"\0"
"""Starts a compressed `_Session`. A short token needs no more than itself, and is sealed as it is."""


class _Session(msgspec.Struct):
    token: str
    cut_offs: dict[str, float]
    """The person's other subjects, each with its revocation cut-off at the time of the sign-in."""


class BrowserSessions:
    def __init__(self, keys: Keys, tokens: Tokens, revocations: Revocations, clock: Clock) -> None:
        self._keys = keys
        self._tokens = tokens
        self._revocations = revocations
        self._clock = clock
        self._code, self._code_expires_at = "", 0.0

    def sign_in_path(self) -> str:
        """Return a one-time link that signs in as an admin. The link is never stored on disk."""
        self._code, self._code_expires_at = secrets.token_urlsafe(24), self._clock() + _LINK_LASTS_S
        return f"/console/sign-in?code={self._code}"

    def redeem(self, code: str) -> str:
        if self._clock() > self._code_expires_at or not hmac.compare_digest(code.encode(), self._code.encode()):
            raise Unauthenticated("That link was used already, or is too old. Sign in with a token instead.")
        self._code_expires_at = 0.0
        return self._tokens.issue("console", ["admin"], _SESSION_LASTS_S)

    def cookies_of(self, token: str, aliases: Iterable[str] = ()) -> dict[str, str]:
        """Return the cookies by name. Revoking one of `aliases` ends the session, as revoking the token does."""
        session = _Session(token, {alias: self._revocations.cut_off(alias) for alias in aliases})
        sealed = self.seal(token.encode(), COOKIE)
        if session.cut_offs or len(sealed) > _PART_LENGTH:
            sealed = self.seal(_PACKED + zlib.compress(msgspec.json.encode(session)), COOKIE)
        parts = [sealed[start : start + _PART_LENGTH] for start in range(0, len(sealed), _PART_LENGTH)]
        if len(token) > _LONGEST_TOKEN or len(parts) > len(_PARTS):
            raise TooLarge(f"The token has {len(token):,} characters. The console takes up to {_LONGEST_TOKEN:,}.")
        # A dot says that another part follows, so the parts that a longer session left behind are not read.
        return dict(zip(_PARTS, [*(f"{part}." for part in parts[:-1]), parts[-1]], strict=False))

    def token_of(self, cookies: Mapping[str, str]) -> str:
        sealed = ""
        for name in _PARTS:
            part = cookies.get(name, "")
            sealed += part.removesuffix(".")
            if not part.endswith("."):
                break
        plain = self.unseal(sealed, COOKIE)
        if plain is None:
            raise Unauthenticated("This server did not issue the session cookie. Sign in again.")
        if not plain.startswith(_PACKED):
            return plain.decode()
        session = msgspec.json.decode(zlib.decompress(plain.removeprefix(_PACKED)), type=_Session)
        if any(self._revocations.cut_off(alias) > cut_off for alias, cut_off in session.cut_offs.items()):
            raise Unauthenticated("The sign-in was revoked.")
        return session.token

    def csrf_token(self, cookie: str) -> str:
        return hmac.new(self._keys.derive("csrf"), cookie.encode(), "sha256").hexdigest()

    def seal(self, plain: bytes, name: str) -> str:
        """Return a value for the cookie of this name, which any server of the installation can read."""
        return base64.urlsafe_b64encode(self._keys.seal(plain, name)).decode().rstrip("=")

    def unseal(self, value: str, name: str) -> bytes | None:
        try:
            return self._keys.unseal(base64.urlsafe_b64decode(value + "==="), name)
        except (InvalidTag, ValueError):
            return None


def session_cookies_in(cookies: Mapping[str, str]) -> list[str]:
    return [name for name in _PARTS if name in cookies]
