"""Ed25519 keys, kept as base64 text. PyNaCl takes 6 MiB less of a node's memory than cryptography does."""

from base64 import b64decode, b64encode
from collections.abc import Callable, Iterable
from typing import Self

import nacl.signing
from nacl.exceptions import BadSignatureError

Verify = Callable[[bytes, bytes, Iterable[str]], bool]
"""As `is_signed`. Only the simulator has another."""


class SigningKey:
    def __init__(self, secret: str) -> None:
        """Raises ValueError unless `secret` is 32 bytes in base64."""
        self.secret = secret.strip()
        self._key = nacl.signing.SigningKey(b64decode(self.secret, validate=True))
        self.public = b64encode(bytes(self._key.verify_key)).decode()

    @classmethod
    def generate(cls) -> Self:
        return cls(b64encode(bytes(nacl.signing.SigningKey.generate())).decode())

    def sign(self, data: bytes) -> bytes:
        return b64encode(self._key.sign(data).signature)


def is_signed(data: bytes, signature: bytes, public_keys: Iterable[str]) -> bool:
    for public in public_keys:
        try:
            nacl.signing.VerifyKey(b64decode(public)).verify(data, b64decode(signature, validate=True))
        except (BadSignatureError, ValueError):
            continue
        return True
    return False
