"""The bytes that are hashed and signed. Stored logs depend on them: they never change."""

from collections.abc import Sequence
from functools import lru_cache
from hashlib import sha256
from typing import Any, Literal

import msgspec
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from msgspec import Struct

from genie_mesh.core.clock import moment

FORMAT = "genie-audit-1"
GENESIS = "0" * 64
"""The `previous_hash` of the first entry."""
BREAK = "f" * 64
"""The `previous_hash` of an entry whose writer could not verify the entries before it."""

SealKind = Literal["head", "retention", "handover", "takeover"]

_encode = msgspec.json.Encoder().encode


class Record(Struct, tag="entry", forbid_unknown_fields=True, gc=False):
    """An entry as it is hashed and exported."""

    seq: int
    timestamp: str
    actor: str
    agent_id: str | None
    action: str
    decision: str
    run_id: str | None
    trace_id: str | None
    rule: str | None
    reason: str | None
    policy_hash: str | None
    details: str | None
    previous_hash: str
    hash: str


class Seal(Struct, tag="seal", frozen=True, forbid_unknown_fields=True):
    """A signed statement about the chain up to one entry."""

    kind: SealKind
    seq: int
    hash: str
    timestamp: str
    key: str
    """The signer's Ed25519 public key, in hex."""
    other_key: str | None
    """The new key in a `handover`, the old one in a `takeover`."""
    signature: str

    def is_authentic(self) -> bool:
        """Whether `key` signed this. Whether to trust that key is the caller's question."""
        return is_signed(self.key, self.signature, _canonical(msgspec.structs.astuple(self)[:-1]))


class Damaged(Struct, tag="damaged"):
    """Takes the place of a record that could not be read."""

    reason: str


Item = Record | Seal | Damaged


class Signer:
    """A private key that makes seals."""

    def __init__(self, private: Ed25519PrivateKey) -> None:
        self._private = private
        self.key = private.public_key().public_bytes_raw().hex()

    def seal(self, kind: SealKind, seq: int, digest: str, now: float, other_key: str | None = None) -> Seal:
        fields = (kind, seq, digest, stamp(to_microsecond(now)), self.key, other_key)
        return Seal(*fields, self.sign(_canonical(fields)))

    def sign(self, message: bytes) -> str:
        return self._private.sign(message).hex()


def is_signed(key: str, signature: str, message: bytes) -> bool:
    try:
        Ed25519PublicKey.from_public_bytes(bytes.fromhex(key)).verify(bytes.fromhex(signature), message)
    except (InvalidSignature, ValueError):
        return False
    return True


def entry_hash(fields: Sequence[Any]) -> str:
    """The hash of a record's fields from `seq` to `previous_hash`."""
    return sha256(_canonical(fields)).hexdigest()


def _canonical(fields: Sequence[Any]) -> bytes:
    return _encode((FORMAT, *fields))


def to_microsecond(seconds: float) -> float:
    return round(seconds * 1e6) / 1e6


def stamp(seconds: float) -> str:
    """RFC 3339 with six decimals. A finer time is refused, because the hash would not cover all of it."""
    microseconds = round(seconds * 1e6)
    if microseconds / 1e6 != seconds:
        raise ValueError("the time is not a whole number of microseconds")
    return f"{_whole_second(microseconds // 1_000_000)}.{microseconds % 1_000_000:06}Z"


@lru_cache(maxsize=1)
def _whole_second(seconds: int) -> str:
    return moment(seconds).isoformat()[:19]
