"""Reads how strongly a name suggests that its value is a secret."""

import re
from enum import IntEnum
from functools import lru_cache


class Hint(IntEnum):
    """How strongly a name suggests a secret. The stronger the hint, the less the value has to look like one."""

    NONE = 0
    KEY = 1
    """Only a long random value is a secret."""
    TOKEN = 2
    """Any random value is a secret."""
    LIKELY = 3
    """A word with digits is a secret too."""
    SECRET = 4
    """A plain word is a secret too, where it cannot be code or prose."""
    PASSWORD = 5
    """A short number or a phrase is a secret too."""


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


LONGEST = 80
# Accents are folded away before matching.
_PASSWORD = (
    r"pass(?:_?word|wd|wort|_?phrase|code|ord)|kennwort|contrasen[ay]+|wachtwoord|losenord|salasana|adgangskode"
    r"|jelszo|lozinka|motdepasse|requirepass|matkhau|\x02+"
)
_SHORT_PASSWORD = r"pwd|pswd?|pw|senha|haslo|heslo|sifre(?:si|niz|m)?|parola|passe|khau|sandi|mdp|clave"
_OTHER = r"secret|token|credentials?|authorization"
_SHORT_OTHER = r"pass|key|auth|creds|sig|signature|pat|salt"
STEM = rf"(?i:{_PASSWORD}|{_SHORT_PASSWORD}|{_OTHER}|{_SHORT_OTHER})"
"""Every name that gives a hint contains a match for this pattern."""

_SECRET_KEYS = _set(
    "api access secret private priv account signing encryption auth master app application subscription license "
    "licence admin service shared session client consumer hmac jwt aes crypto decryption webhook storage functions"
)
_SECRET_TOKENS = _set("access auth api refresh bearer secret private bot oauth personal security admin")
_SERVICES = _set(
    "openai anthropic claude gemini azure aws gcp google maps stripe sendgrid mailgun twilio slack github gitlab "
    "datadog dd algolia cohere mistral groq supabase firebase pinecone weather rapidapi deploy server role live write"
)
_ACCOUNTS = _set(
    "db database sql mysql pg postgres redis mongo smtp mail email ftp ssh user admin root login proxy wifi ldap auth "
    "store key keystore default ssh rabbitmq mq app"
)
# A handle lets a client go on with a listing or a request, and grants nothing.
_HANDLES = _set(
    "page paging pagination next prev previous continuation continue cursor sync delta resume resumption scroll marker "
    "idempotency idempotence idempotent dedup dedupe deduplication upload request correlation trace tracking change "
    "changes checkpoint bookmark offset start starting end after before forward backward batch job task query search "
    "result results lock lease concurrency version sequence cancel cancellation consistency snapshot iterator stream "
    "watch poll polling retry skip more seek position transaction operation receipt etag fencing progress"
)
_NOT_CREDENTIALS = _set(
    "public pub publishable site instrument contract base quote input output sell buy from to mint design color "
    "mask pad eos bos unk sep cls stop special cache partition sort primary foreign row object s3 routing shard hash "
    "lookup index issue project message i18n translation gpg boarding"
)
_ABOUT = _set("has is no show hide forgot invalid missing wrong bad err error min max num allow require get needs")
# After the stem, these make it the name of something about the secret.
_ATTRIBUTES = _set(
    "id ids name names file filename path dir url uri endpoint arn ref env var type kind length len size count limit "
    "min max policy rule rules regex re pattern format field label hint prompt placeholder message msg text error "
    "expiry expires expiration ttl timeout at date time age version header prefix suffix param attr class method mode "
    "enabled required changed updated status strength address symbol user username algorithm alg fingerprint digest "
    "hash sha checksum usage index provider source store code chars"
)
_VARIANTS = _set(
    "prod production dev development stage staging test qa uat local live old new prev previous current primary "
    "secondary backup admin root user db value val plain plaintext raw str string b base confirm confirmation ro rw"
)
QUALIFIERS = _SECRET_KEYS | _SECRET_TOKENS | _SERVICES | _HANDLES | {"public", "boarding"}
"""The words that count as part of a name even with a space after them, as in "API key" and "page token"."""

_WORD_BREAK = re.compile(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])")
_WORDS = re.compile(r"[a-z]+|\x02+")
_LAST_STEM = re.compile(
    rf"(.*?)(?:(?P<password>{_PASSWORD}|(?<![a-z])(?:db|admin|user|root)?(?:{_SHORT_PASSWORD}))"
    rf"|(?P<other>{_OTHER}|pass|key|(?<![a-z])(?:{_SHORT_OTHER})))(?![a-z])"
)


@lru_cache(maxsize=4096)
def read(name: str) -> tuple[Hint, str]:
    """Return the hint that a name gives, and the name's stem."""
    spelled = _WORD_BREAK.sub("_", name).lower()
    last = None
    while found := _LAST_STEM.match(spelled, last.end() if last else 0):
        last = found
    if last is None:
        return Hint.NONE, ""
    stem = last["password"] or last["other"]
    lead, rest = spelled[: last.end(1)], spelled[last.end() :]
    before, after = _WORDS.findall(lead), set(_WORDS.findall(rest)) - _VARIANTS
    own = _WORDS.findall(lead.rpartition(".")[2])
    if not _ATTRIBUTES.isdisjoint(after) or (after and "." in rest) or (own and own[0] in _ABOUT):
        return Hint.NONE, stem
    hint = Hint.PASSWORD if last["password"] else _hint(stem, before, name)
    if after or stem == "clave":
        hint = min(hint, Hint.LIKELY if hint == Hint.PASSWORD else Hint.TOKEN)
    return hint, stem


def _hint(stem: str, before: list[str], name: str) -> Hint:
    qualifier = before[-1] if before else ""
    if stem == "secret":
        return Hint.SECRET
    if stem == "pass" and (qualifier in _ACCOUNTS or (qualifier and name.isupper())):
        return Hint.PASSWORD
    if stem == "token" and qualifier in _SECRET_TOKENS:
        return Hint.SECRET
    if stem == "key" and qualifier in _SECRET_KEYS and not {"public", "idempotency"} & set(before):
        return Hint.SECRET if qualifier in ("api", "secret", "access", "master") else Hint.TOKEN
    if qualifier in _NOT_CREDENTIALS or qualifier in _HANDLES or not {"page", "next", "cursor"}.isdisjoint(before[-2:]):
        return Hint.NONE
    return _weak_hint(stem, qualifier, name)


def _weak_hint(stem: str, qualifier: str, name: str) -> Hint:
    variable = bool(qualifier) and name.isupper()
    if stem == "token":
        # `ClientToken` is what AWS calls an idempotency handle.
        if name.lower().endswith("clienttoken"):
            return Hint.NONE
        return Hint.LIKELY if variable else Hint.TOKEN
    if stem == "pass":
        return Hint.KEY if qualifier else Hint.LIKELY
    if stem in ("key", "pat", "salt"):
        return Hint.KEY if variable or qualifier in _SERVICES else Hint.NONE
    if stem in ("sig", "signature"):
        return Hint.NONE
    return Hint.KEY if stem in ("auth", "authorization") else Hint.TOKEN
