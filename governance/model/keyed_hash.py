"""A keyed hash of short strings that takes hundreds of them in one call."""

import hashlib
import hmac
import struct
import sys
from collections.abc import Sequence

from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

_RECORD = "32p"
"""Two AES blocks: a length byte, the value, and zeros."""
_LONGEST = 31
_WORTH_A_BATCH = 3
_pack_one = struct.Struct(_RECORD).pack


class KeyedHash:
    """A CBC-MAC over records of two blocks, cut to 64 bits: `encrypt(decrypt(second) ^ first)`, with two keys.

    CBC decryption gives that inner term for a whole buffer of records at once, which no hash in `hashlib` can do,
    and it is the calls that cost. The other half of each output record mixes two records and is dropped.
    """

    def __init__(self, key: bytes, purpose: str) -> None:
        keys = hmac.digest(key, purpose.encode(), "sha512")
        self._inner = Cipher(algorithms.AES(keys[:32]), modes.CBC(bytes(16))).decryptor().update
        self._outer = Cipher(algorithms.AES(keys[32:]), modes.ECB()).encryptor().update

    def one(self, value: str) -> int:
        data = value.encode()
        record = _pack_one(data if len(data) <= _LONGEST else _shortened(data))
        return int.from_bytes(self._outer(self._inner(record))[16:24], sys.byteorder)

    def each(self, values: Sequence[str]) -> list[int]:
        if len(values) < _WORTH_A_BATCH:
            return [*map(self.one, values)]
        fitting = [data if len(data) <= _LONGEST else _shortened(data) for data in map(str.encode, values)]
        records = struct.Struct(_RECORD * len(fitting)).pack(*fitting)
        return memoryview(self._outer(self._inner(records))).cast("Q")[2::4].tolist()


def _shortened(data: bytes) -> bytes:
    """Hash a long value. The result starts with a byte that UTF-8 never has, so no short value can equal it."""
    return b"\xff" + hashlib.blake2s(data).digest()[: _LONGEST - 1]
