"""An OpenID Connect client: discovery, and the authorisation code flow with PKCE.

Authlib is imported at the first sign-in, so that it does not slow down the start of a server.
"""

import asyncio
import secrets
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any, NamedTuple, TypeGuard, TypeVar
from urllib.parse import quote

import jwt
import msgspec
from msgspec import Struct, field

from genie_mesh.app.auth.console_settings import OidcSettings
from genie_mesh.core.clock import Clock
from genie_mesh.core.errors import Unauthenticated, UpstreamFailed
from genie_mesh.core.network import httpx_options
from genie_mesh.core.section import HttpUrl, Name

T = TypeVar("T")

_TIMEOUT_S = 10
_DISCOVERY_LASTS_S = 600
_CLOCK_SKEW_S = 60
_USUAL_SCOPES = ("email", "profile", "groups", "roles")
_ALGORITHMS = [family + bits for family in ("RS", "PS", "ES") for bits in ("256", "384", "512")] + ["EdDSA", "Ed25519"]
_LONGEST_SUBJECT = 200


class Attempt(Struct, frozen=True):
    """What must be remembered from the start of a sign-in until the provider sends the browser back."""

    redirect_uri: str
    then: str
    """The page that was asked for."""
    started_at: float
    state: str = field(default_factory=lambda: secrets.token_hex(16))
    nonce: str = field(default_factory=lambda: secrets.token_urlsafe(24))
    verifier: str = field(default_factory=lambda: secrets.token_urlsafe(48))


class Person(NamedTuple):
    name: str
    """The subject under which the person acts in the console."""
    subjects: frozenset[str]
    """The values of `sub` in the provider's tokens for this person."""
    claims: dict[str, Any]


class _Discovery(Struct):
    issuer: str
    authorization_endpoint: HttpUrl
    token_endpoint: HttpUrl
    jwks_uri: HttpUrl
    userinfo_endpoint: HttpUrl | None = None
    scopes_supported: tuple[str, ...] = ("email", "profile")
    token_endpoint_auth_methods_supported: tuple[str, ...] = ("client_secret_basic",)


class _Tokens(Struct):
    id_token: str
    access_token: str


class _Subject(Struct):
    sub: Name


class OidcProvider:
    def __init__(self, settings: OidcSettings, clock: Clock) -> None:
        self._settings = settings
        self._secret = settings.secret()
        self._clock = clock
        self._discovered: tuple[_Discovery, float] | None = None

    async def authorization_url(self, attempt: Attempt) -> str:
        from authlib.oauth2.rfc6749.parameters import prepare_grant_uri
        from authlib.oauth2.rfc7636 import create_s256_code_challenge

        provider, scopes = await self._discover(), self._settings.scopes
        if scopes is None:
            scopes = tuple(scope for scope in _USUAL_SCOPES if scope in provider.scopes_supported)
        url: str = prepare_grant_uri(
            provider.authorization_endpoint,
            self._settings.client_id,
            "code",
            redirect_uri=attempt.redirect_uri,
            scope=[*dict.fromkeys(["openid", *scopes])],
            state=attempt.state,
            nonce=attempt.nonce,
            code_challenge=create_s256_code_challenge(attempt.verifier),
            code_challenge_method="S256",
        )
        return url

    async def person(self, attempt: Attempt, answer: dict[str, str]) -> Person:
        """Return who signed in. `answer` is the query that the browser brought back, with the attempt's `state`.

        1. The answer must come from our provider, and hold a code.
        2. The code and the PKCE verifier are exchanged for tokens.
        3. The ID token must be signed by the provider, current, and made for this client and this attempt.
        4. UserInfo adds the claims that many providers leave out of the ID token.
        """
        if answer.get("iss", self._settings.issuer) != self._settings.issuer:
            raise Unauthenticated(f"The answer came from another identity provider than {self._settings.issuer}.")
        if "error" in answer or not answer.get("code"):
            cause = _cause(answer.get("error", "it sent no code"), answer.get("error_description"))
            raise Unauthenticated(f"The identity provider did not sign you in: {cause}")
        provider = await self._discover()
        tokens = await self._exchange(provider, attempt, answer["code"])
        claims = await self._verified(provider, attempt, tokens)
        claims = await self._user_info(provider, tokens, claims) | claims
        return Person(_name(claims), frozenset([claims["sub"], *_subject_of(tokens.access_token)]), claims)

    async def _discover(self) -> _Discovery:
        if self._discovered is None or self._clock() - self._discovered[1] > _DISCOVERY_LASTS_S:
            expected = self._settings.issuer
            found = await _get(f"{expected.rstrip('/')}/.well-known/openid-configuration", _Discovery)
            if found.issuer != expected:
                raise UpstreamFailed(
                    f"console.oidc.issuer is {expected}, but the provider calls itself {found.issuer}."
                )
            self._discovered = found, self._clock()
        return self._discovered[0]

    async def _exchange(self, provider: _Discovery, attempt: Attempt, code: str) -> _Tokens:
        client_id, secret = self._settings.client_id, self._secret
        if secret is None:
            method = "none"
        elif "client_secret_basic" in provider.token_endpoint_auth_methods_supported:
            # RFC 6749 has both parts escaped in the header, which Authlib leaves to its caller.
            method, client_id, secret = "client_secret_basic", quote(client_id, safe=""), quote(secret, safe="")
        else:
            method = "client_secret_post"
        url = provider.token_endpoint
        async with _client(url, client_id=client_id, client_secret=secret, token_endpoint_auth_method=method) as client:
            tokens = await client.fetch_token(
                url,
                grant_type="authorization_code",
                code=code,
                redirect_uri=attempt.redirect_uri,
                code_verifier=attempt.verifier,
            )
            return msgspec.convert(dict(tokens), _Tokens)

    async def _verified(self, provider: _Discovery, attempt: Attempt, tokens: _Tokens) -> dict[str, Any]:
        from authlib.oidc.core import CodeIDToken
        from joserfc import jwt as jose
        from joserfc.errors import JoseError
        from joserfc.jwk import KeySet
        from joserfc.jws import JWSRegistry

        # Sign-ins are rare, so each fetches the keys, and a rotation needs no care.
        published: Any = await _get(provider.jwks_uri, dict[str, Any])
        client_id = self._settings.client_id
        try:
            registry = JWSRegistry(algorithms=_ALGORITHMS, strict_check_header=False)
            token = jose.decode(tokens.id_token, KeySet.import_key_set(published), registry=registry)
            expected = {"iss": {"value": provider.issuer}, "aud": {"value": client_id}}
            given = {"nonce": attempt.nonce, "client_id": client_id, "access_token": tokens.access_token}
            CodeIDToken(token.claims, token.header, expected, given).validate(int(self._clock()), _CLOCK_SKEW_S)
            msgspec.convert(token.claims, _Subject)
        except (JoseError, ValueError, KeyError, TypeError) as error:
            raise Unauthenticated(f"The identity provider's ID token is not valid: {_cause(error)}") from None
        return token.claims

    async def _user_info(self, provider: _Discovery, tokens: _Tokens, claims: dict[str, Any]) -> dict[str, Any]:
        if provider.userinfo_endpoint is None:
            return {}
        try:
            info = await _get(provider.userinfo_endpoint, dict[str, Any], tokens.access_token)
        except UpstreamFailed:
            # Going on without the address would give the person another name than at other times.
            if "email" in claims:
                return {}
            raise
        if info.get("sub") != claims["sub"]:
            raise Unauthenticated("The identity provider's UserInfo describes another person than its ID token.")
        return info


def _name(claims: dict[str, Any]) -> str:
    """Return the person's subject: a trusted email address, or else a display name that `sub` makes unique."""
    sub: str = claims["sub"]
    email = claims.get("email")
    # Amazon Cognito sends the flag as a text.
    is_trusted = claims.get("email_verified") in (None, True, "true")
    if is_trusted and _is_printable(email) and "@" in email and len(email) <= _LONGEST_SUBJECT:
        return email
    room = _LONGEST_SUBJECT - len(f" ({sub})")
    for name in (claims.get("name"), claims.get("preferred_username")):
        if _is_printable(name) and name != sub and room > 0:
            return f"{name[:room]} ({sub})"
    return sub


def _is_printable(claim: object) -> TypeGuard[str]:
    return isinstance(claim, str) and claim.isprintable() and bool(claim.strip())


def _subject_of(access_token: str) -> list[str]:
    """Return the access token's `sub`, which in Okta differs from the ID token's.

    The token came straight from the provider, so its signature is not checked.
    """
    try:
        return [msgspec.convert(jwt.decode(access_token, options={"verify_signature": False}), _Subject).sub]
    except (jwt.PyJWTError, msgspec.ValidationError):
        return []


def _cause(error: object, description: object = None) -> str:
    told = f"{description} ({error})" if description else str(error)
    return f"{told[:500].rstrip('.: ')}."


async def _get(url: str, type_: type[T], access_token: str | None = None) -> T:
    headers = {"Accept": "application/json"} | ({"Authorization": f"Bearer {access_token}"} if access_token else {})
    async with _client(url) as client:
        response = await client.request("GET", url, withhold_token=True, headers=headers)
        return msgspec.json.decode(response.raise_for_status().content, type=type_)


@asynccontextmanager
async def _client(url: str, **credentials: str | None) -> AsyncIterator[Any]:
    """Give a client for one call to the provider, and turn each way in which it can fail into a clear error."""
    import httpx2
    from authlib.integrations.httpx_client import AsyncOAuth2Client, OAuthError

    try:
        async with (
            asyncio.timeout(_TIMEOUT_S),
            AsyncOAuth2Client(**credentials, **httpx_options(url), timeout=None) as client,
        ):
            yield client
    except OAuthError as error:
        cause = _cause(error.error, error.description)
        raise UpstreamFailed(f"The identity provider refused to complete the sign-in: {cause}") from None
    except httpx2.HTTPStatusError as error:
        raise UpstreamFailed(f"The identity provider answered {error.response.status_code} at {url}.") from None
    except (httpx2.HTTPError, httpx2.InvalidURL, TimeoutError) as error:
        cause = _cause(str(error) or f"no answer within {_TIMEOUT_S} seconds")
        raise UpstreamFailed(f"The identity provider cannot be reached at {url}: {cause}") from None
    except (msgspec.DecodeError, ValueError) as error:
        raise UpstreamFailed(f"The identity provider's answer at {url} cannot be read: {_cause(error)}") from None
