"""The files that the audit log keeps outside the database: its signing key and its signed head."""

import os
from pathlib import Path

import msgspec
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization as pem
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from sqlalchemy import Connection, select

from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.files.text import decode_text, read_text
from genie_mesh.core.keys import provided_key, read_or_create
from genie_mesh.core.storage.installation import recorded
from genie_mesh.governance.audit.format import Seal, Signer
from genie_mesh.governance.audit.rows import seal_of
from genie_mesh.governance.audit.tables import audit_log, audit_seal

KEY_VARIABLE = "GENIE_AUDIT_KEY"


class AuditFiles:
    """A new key stays in a separate file until the log names it, so a crash cannot lose the log's signing key."""

    def __init__(self, data_dir: Path) -> None:
        self._directory = data_dir
        self._key = data_dir / "audit.key"
        self._next_key = data_dir / "audit.key.next"
        self._head = data_dir / "audit.head"

    def signer(self) -> Signer | None:
        given = provided_key(KEY_VARIABLE)
        return _parse_signer(given, KEY_VARIABLE) if given else _load_signer(self._key)

    @property
    def provided(self) -> bool:
        """True if the key comes from the environment or a mounted file, so the server must not replace it."""
        return provided_key(KEY_VARIABLE) is not None

    def next_signer(self) -> Signer | None:
        return _load_signer(self._next_key)

    def own_key(self) -> str:
        signer = self.signer() or self.next_signer()
        if signer is None:
            raise InvalidInput(f"{self._key} does not exist. Check --data-dir, or give --public-key.")
        return signer.key

    def prepare_key(self) -> Signer:
        signer = _parse_signer(read_or_create(self._next_key, _new_key), self._next_key)
        self._sync()
        return signer

    def promote_key(self) -> None:
        self._next_key.replace(self._key)
        self._sync()

    def head(self) -> Seal | None:
        """Return the signed head, or None if it is missing or damaged."""
        try:
            head = msgspec.json.decode(self._head.read_bytes(), type=Seal)
        except (FileNotFoundError, ValueError, msgspec.DecodeError):
            return None
        return head if head.kind == "head" and head.is_authentic() else None

    def save_head(self, head: Seal) -> None:
        draft = self._head.with_name(f"audit.head.{os.getpid()}")
        with open(draft, "wb", opener=lambda path, flags: os.open(path, flags, 0o600)) as file:
            file.write(msgspec.json.encode(head) + b"\n")
            file.flush()
            os.fsync(file.fileno())
        draft.replace(self._head)
        self._sync()

    def _sync(self) -> None:
        directory = os.open(self._directory, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)


def public_pem(key: str) -> str:
    public = Ed25519PublicKey.from_public_bytes(bytes.fromhex(key))
    return public.public_bytes(pem.Encoding.PEM, pem.PublicFormat.SubjectPublicKeyInfo).decode()


def read_public_key(path: Path) -> str:
    try:
        public = pem.load_pem_public_key(read_text(path).encode())
    except (ValueError, UnsupportedAlgorithm):
        public = None
    if not isinstance(public, Ed25519PublicKey):
        raise InvalidInput(f"{path} is not an Ed25519 public key in PEM; `genie audit public-key` prints one.")
    return public.public_bytes_raw().hex()


def require_signing_key(connection: Connection, data_dir: Path) -> None:
    """Refuse to start without the key that signs the log, since another key would break the chain permanently."""
    files, path = AuditFiles(data_dir), data_dir / "audit.key"
    row = connection.execute(
        select(audit_seal).where(audit_seal.c.kind == "head").order_by(audit_seal.c.seq.desc()).limit(1)
    ).first()
    stored = seal_of(row) if row else None
    head = stored if isinstance(stored, Seal) and stored.is_authentic() else files.head()
    expected = head.key if head else recorded(connection, "audit key")
    own = files.signer()
    if expected in [signer.key for signer in (own, files.next_signer()) if signer]:
        return
    advice = f"Put the right audit.key back from a backup or from another server, or give it in {KEY_VARIABLE}."
    if own is None and (expected or connection.scalar(select(audit_log.c.seq).limit(1))):
        raise InvalidInput(f"The audit key {path} is missing, and the log was signed with it. {advice}")
    if own is not None and expected:
        raise InvalidInput(
            f"The audit key in {KEY_VARIABLE if files.provided else path} is not the one that signs the log: "
            f"expected the public key {expected}, got {own.key}. {advice}"
        )


def _new_key() -> bytes:
    private = Ed25519PrivateKey.generate()
    return private.private_bytes(pem.Encoding.PEM, pem.PrivateFormat.PKCS8, pem.NoEncryption())


def _load_signer(path: Path) -> Signer | None:
    try:
        return _parse_signer(path.read_bytes(), path)
    except FileNotFoundError:
        return None


def _parse_signer(data: bytes, path: Path | str) -> Signer:
    try:
        private = pem.load_pem_private_key(decode_text(data, path).encode(), None)
    except (InvalidInput, ValueError, TypeError, UnsupportedAlgorithm):
        private = None
    if not isinstance(private, Ed25519PrivateKey):
        raise InvalidInput(f"{path} is damaged: expected an Ed25519 private key in PEM.")
    return Signer(private)
