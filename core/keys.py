"""The installation's secret, and the keys that are derived from it."""

import hmac
import os
import tempfile
from collections.abc import Callable
from pathlib import Path

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from genie_mesh.core.errors import InvalidInput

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


class Keys:
    """One secret, from which each purpose gets a key of its own."""

    def __init__(self, secret: bytes) -> None:
        self._secret = secret
        self._cipher = AESGCM(self.derive("sealing"))

    @classmethod
    def load(cls, data_dir: Path) -> "Keys":
        path = data_dir / "secret.key"
        secret = read_or_create(path, lambda: os.urandom(_SECRET_BYTES).hex().encode() + b"\n").strip()
        if len(secret) < _SECRET_BYTES:
            raise InvalidInput(f"{path} is damaged: expected at least {_SECRET_BYTES} bytes, got {len(secret)}")
        return cls(secret)

    def derive(self, purpose: str) -> bytes:
        return hmac.digest(self._secret, purpose.encode(), "sha256")

    def seal(self, plain: bytes, label: str) -> bytes:
        """Encrypt with AES-GCM. The label ties the result to the row that holds it."""
        nonce = os.urandom(_NONCE_BYTES)
        return nonce + self._cipher.encrypt(nonce, plain, label.encode())

    def unseal(self, sealed: bytes, label: str) -> bytes:
        return self._cipher.decrypt(sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:], label.encode())
