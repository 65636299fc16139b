"""Ed25519 signatures on the sender's control messages, which name everything that a receiver stores."""

from collections.abc import Callable, Iterable
from functools import lru_cache

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from ncbroadcast.wire.bodies import SIGNATURE_BYTES

# No SSH message starts like this, so a signature made here opens no login, nor the other way round.
_CONTEXT = b"ncbroadcast v1 signed message\0"

Verifier = Callable[[bytes], bool]


def signer(secret: bytes, transfer: bytes) -> Callable[[bytes], bytes]:
    """A function that signs a message's kind and its body up to the signature."""
    key = Ed25519PrivateKey.from_private_bytes(secret)
    return lru_cache(maxsize=8)(lambda message: key.sign(_CONTEXT + transfer + message))  # offers repeat


def find_verifier(trusted: Iterable[bytes], transfer: bytes, signed: bytes) -> Verifier | None:
    """Finds the trusted key that signed a message, and gives its verifier for the rest of the transfer."""
    verifiers = (_verifier(Ed25519PublicKey.from_public_bytes(key), transfer) for key in trusted)
    return next((verify for verify in verifiers if verify(signed)), None)


def _verifier(key: Ed25519PublicKey, transfer: bytes) -> Verifier:
    @lru_cache(maxsize=8)
    def verify(signed: bytes) -> bool:
        try:
            key.verify(signed[-SIGNATURE_BYTES:], _CONTEXT + transfer + signed[:-SIGNATURE_BYTES])
        except InvalidSignature:
            return False
        return True

    return verify
