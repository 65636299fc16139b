"""AES-256-GCM under a key for each transfer and party, derived from one shared secret.

A call into `cryptography` costs several times what a datagram's cipher does. So _gcm.c takes each run of a
sender's datagrams at once, where it is built, and whatever it leaves is done here.
"""

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from ncbroadcast import limits
from ncbroadcast.wire import header
from ncbroadcast.wire.errors import ParseError

try:
    from ncbroadcast.wire.crypto import _gcm
except ImportError:
    _gcm = None  # type: ignore[assignment]

_CONTEXT = b"ncbroadcast v1 datagram key"
# The header's last twelve fixed bytes end in the sequence number, which a party never repeats.
_NONCE = slice(6, header.SIZE)
_CACHED_KEYS = 2 * limits.MAX_RECEIVERS


class _Cipher:
    def __init__(self, secret: bytes, transfer: bytes, party: bytes) -> None:
        self.key = HKDF(SHA256(), 32, salt=transfer, info=_CONTEXT + party).derive(secret)
        self.aead = AESGCM(self.key)


def _origin(datagram: bytes, header_size: int) -> tuple[bytes, bytes]:
    return datagram[header.TRANSFER], datagram[header.SIZE : header_size]


class Sealer:
    """Encrypts one party's datagrams. The header stays readable, and is authenticated."""

    def __init__(self, secret: bytes, transfer: bytes, party: bytes) -> None:
        self._cipher = _Cipher(secret, transfer, party)
        self._head = header.SIZE + len(party)

    def seal(self, frames: list[bytes]) -> list[bytes]:
        sealed = _gcm.seal_run(self._cipher.key, frames[0], frames, 0) if _gcm and len(frames) > 1 else []
        encrypt = self._cipher.aead.encrypt
        size = self._head
        return sealed + [
            (head := frame[:size]) + encrypt(frame[_NONCE], frame[size:], head)
            for frame in frames[len(sealed) :]
        ]


class Opener:
    """Decrypts datagrams from any holder of the secret."""

    def __init__(self, secret: bytes) -> None:
        self._secret = secret
        self._ciphers: dict[tuple[bytes, bytes], _Cipher] = {}

    def open(self, datagrams: list[bytes], errors: list[ParseError]) -> list[bytes]:
        """The frames of the genuine datagrams. The others add to `errors`."""
        frames = []
        done = 0
        while done < len(datagrams):
            datagram = datagrams[done]
            done += 1
            size = 0
            try:
                size = header.measure(datagram)
                cipher, frame = self._open_one(datagram, size)
                frames.append(frame)
                if _gcm and size == header.SIZE and done < len(datagrams):
                    run = _gcm.open_run(cipher.key, datagram, datagrams, done)
                    frames += run
                    done += len(run)
            except (InvalidTag, ValueError):
                # If other datagrams of this party have opened, the key is right and this one is damaged.
                known = _origin(datagram, size) in self._ciphers
                errors.append(ParseError("a seal does not open", "corrupt" if known else "wrong-key"))
            except ParseError as error:
                errors.append(error)
        return frames

    def _open_one(self, datagram: bytes, size: int) -> tuple[_Cipher, bytes]:
        if not datagram[header.KIND] & header.SEALED:
            raise ParseError("a datagram is not sealed", "unsealed")
        origin = _origin(datagram, size)
        cipher = self._ciphers.get(origin) or _Cipher(self._secret, *origin)
        frame = datagram[:size] + cipher.aead.decrypt(datagram[_NONCE], datagram[size:], datagram[:size])
        if len(self._ciphers) >= _CACHED_KEYS and origin not in self._ciphers:
            self._ciphers.clear()
        self._ciphers[origin] = cipher  # only now, so that forgeries cannot fill the cache
        return cipher, frame
