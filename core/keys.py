"""The installation's secret, and the keys that are derived from it."""

import hmac
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

import msgspec
from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from sqlalchemy import Connection

from genie_mesh.core.errors import InvalidInput
from genie_mesh.core.storage.installation import agreed, record, recorded

SECRET_FILE = "secret.key"
SECRET_VARIABLE = "GENIE_SECRET_KEY"

# These name rows of the table `installation`. The last exists only while a rotation is unfinished.
FINGERPRINT, INHERITED, ROTATION = "secret", "inherited keys", "secret rotation"

_ROTATING = frozenset({"sealing", "fingerprint", "tokens", "csrf"})
"""The purposes whose keys change with the secret. Any key that encrypts, or that signs a credential, belongs here."""
_SECRET_BYTES = 32
_NONCE_BYTES = 12


def read_or_create(path: Path, make: Callable[[], bytes]) -> bytes:
    """Read a key file, first making it with mode 0600. Of two racing processes, one wins."""
    if not path.exists():
        path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
        with tempfile.NamedTemporaryFile(dir=path.parent) as draft:
            draft.write(make())
            draft.flush()
            os.fsync(draft.fileno())
            try:
                os.link(draft.name, path)
            except FileExistsError:
                return path.read_bytes()
    return path.read_bytes()


def provided_key(variable: str) -> bytes | None:
    """Return the key in an environment variable, or in the mounted file that `..._FILE` names."""
    if path := os.environ.get(f"{variable}_FILE"):
        try:
            return Path(path).read_bytes()
        except OSError as error:
            raise InvalidInput(f"{variable}_FILE: {path} cannot be read: {error.strerror}.") from None
    return os.environ.get(variable, "").encode() or None


def new_secret() -> bytes:
    return os.urandom(_SECRET_BYTES).hex().encode() + b"\n"


def checked_secret(content: bytes, where: object) -> bytes:
    secret = content.strip()
    if len(secret) < _SECRET_BYTES:
        raise InvalidInput(f"{where} is too short: expected at least {_SECRET_BYTES} bytes, got {len(secret)}.")
    return secret


def load_secret(data_dir: Path) -> bytes:
    """Read the secret, or make one. `DataDirectory.keys` first checks that no data depends on an older one."""
    path = data_dir / SECRET_FILE
    data_dir.mkdir(mode=0o700, parents=True, exist_ok=True)
    given = provided_key(SECRET_VARIABLE)
    return checked_secret(given or read_or_create(path, new_secret), SECRET_VARIABLE if given else path)


def stored_fingerprint(connection: Connection) -> str | None:
    """Return the stored fingerprint of the secret. Raise during a rotation, when no one secret can read everything."""
    if recorded(connection, ROTATION):
        raise InvalidInput(
            "A rotation of the secret key has not finished. If `genie secret rotate` is no longer running, "
            "run it again with the same data directory and options."
        )
    return recorded(connection, FINGERPRINT)


class RetiredTokenKey(msgspec.Struct, frozen=True):
    key: bytes
    accepted_until: float


class Inherited(msgspec.Struct, frozen=True):
    """The keys that a secret takes over from earlier secrets. They are stored sealed, without the current secret."""

    first_secret: bytes
    token_keys: list[RetiredTokenKey]
    """The retired token keys, newest first. An expired one is kept, so that its tokens get a clear error."""


class Keys:
    """Derives a separate key for each purpose from one secret."""

    def __init__(self, secret: bytes, find_inherited: Callable[["Keys"], Inherited | None] = lambda _: None) -> None:
        self._secret = secret
        self._find_inherited = find_inherited
        self._inherited: Inherited | None = None
        self._cipher = AESGCM(self.derive("sealing"))
        self.fingerprint = self.derive("fingerprint").hex()

    @staticmethod
    def exist(data_dir: Path) -> bool:
        return provided_key(SECRET_VARIABLE) is not None or (data_dir / SECRET_FILE).exists()

    @classmethod
    def load(cls, data_dir: Path) -> "Keys":
        """Load the keys of the current secret alone. `DataDirectory.keys` gives the keys that fit stored hashes."""
        return cls(load_secret(data_dir))

    def inherited(self) -> Inherited:
        """Return the inherited keys. They are read at first use, since issuing a token must need no database."""
        self._inherited = self._inherited or self._find_inherited(self) or Inherited(self._secret, [])
        return self._inherited

    def read_inherited(self, connection: Connection) -> Inherited | None:
        plain = self.unwrap(connection, INHERITED)
        return msgspec.json.decode(plain, type=Inherited) if plain else None

    def wrap(self, connection: Connection, name: str, plain: bytes) -> None:
        """Keep key material in the table `installation`, encrypted by this secret."""
        record(connection, name, self.seal(plain, name).hex())

    def unwrap(self, connection: Connection, name: str) -> bytes | None:
        if (wrapped := recorded(connection, name)) is None:
            return None
        try:
            return self._decrypt(bytes.fromhex(wrapped), name)
        except (InvalidTag, ValueError):
            raise InvalidInput(f"The row {name!r} of the table `installation` is damaged. Restore a backup.") from None

    def require_same(self, connection: Connection) -> None:
        """Raise if the database was set up with another secret. Its tokens and stored data could not be read."""
        self.require_fingerprint(stored_fingerprint(connection) or agreed(connection, FINGERPRINT, self.fingerprint))

    def require_fingerprint(self, stored: str) -> None:
        if stored != self.fingerprint:
            raise InvalidInput(
                "This server's secret key is not the one that the database was set up with. Put the right secret.key "
                "back from a backup or from another server, or correct GENIE_SECRET_KEY. "
                "After `genie secret rotate`, the right key is the new one."
            )

    def derive(self, purpose: str) -> bytes:
        """Return the key for a purpose. Only the keys in `_ROTATING` change with the secret.

        Keys for hashing never change, because stored hashes cannot be made again.
        """
        secret = self._secret if purpose in _ROTATING else self.inherited().first_secret
        return hmac.digest(secret, purpose.encode(), "sha256")

    def seal(self, plain: bytes, label: str) -> bytes:
        """Encrypt with AES-GCM. The label ties the result to the row that holds it."""
        nonce = os.urandom(_NONCE_BYTES)
        return nonce + self._cipher.encrypt(nonce, plain, label.encode())

    def unseal(self, sealed: bytes, label: str) -> bytes:
        try:
            return self._decrypt(sealed, label)
        except InvalidTag:
            # If the cause is a wrong secret or an unfinished rotation, the first look at the database says so.
            self.inherited()
            raise

    def _decrypt(self, sealed: bytes, label: str) -> bytes:
        return self._cipher.decrypt(sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:], label.encode())
