"""Ed25519 keys, kept as base64 text."""

from base64 import b64decode, b64encode
from collections.abc import Iterable
from typing import Self

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey


class SigningKey:
    def __init__(self, secret: str) -> None:
        """Raises ValueError unless `secret` is 32 bytes in base64."""
        self.secret = secret.strip()
        self._key = Ed25519PrivateKey.from_private_bytes(b64decode(self.secret, validate=True))
        self.public = b64encode(self._key.public_key().public_bytes_raw()).decode()

    @classmethod
    def generate(cls) -> Self:
        return cls(b64encode(Ed25519PrivateKey.generate().private_bytes_raw()).decode())

    def sign(self, data: bytes) -> bytes:
        return b64encode(self._key.sign(data))


def is_signed(data: bytes, signature: bytes, public_keys: Iterable[str]) -> bool:
    for public in public_keys:
        try:
            Ed25519PublicKey.from_public_bytes(b64decode(public)).verify(b64decode(signature, validate=True), data)
        except (InvalidSignature, ValueError):
            continue
        return True
    return False
