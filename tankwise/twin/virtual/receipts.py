"""A cheaper signature for receipts, which are nearly all that the service signs."""

from base64 import b64encode
from collections.abc import Iterable
from hashlib import blake2s

from agent.protocol.signing import SigningKey, is_signed
from agent.protocol.topics import Channel

_RECEIPT = Channel.RECEIPT.encode()


class QuickKey(SigningKey):
    """A receipt gets a hash, keyed by the secret. Everything else is signed and checked as in the field."""

    def sign(self, data: bytes) -> bytes:
        return self._hash(data) if _is_receipt(data) else super().sign(data)

    def verify(self, data: bytes, signature: bytes, public_keys: Iterable[str]) -> bool:
        if _is_receipt(data):
            return self.public in public_keys and signature == self._hash(data)
        return is_signed(data, signature, public_keys)

    def _hash(self, data: bytes) -> bytes:
        return b64encode(blake2s(self.secret.encode() + data).digest())


def _is_receipt(data: bytes) -> bool:
    """What is signed begins with a line for the topic."""
    return data.partition(b"\n")[0].endswith(_RECEIPT)
