"""AES-256-GCM under a key for each transfer and party, derived from one shared secret.

A call into `cryptography` costs several times what a datagram's cipher does. So whole batches go through the
system's OpenSSL, where that and the C module are installed, and `cryptography` stands in.
"""

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.hashes import SHA256
from cryptography.hazmat.primitives.kdf.hkdf import HKDF

from ncbroadcast import limits
from ncbroadcast.batch import Batch
from ncbroadcast.wire import frames, header, native
from ncbroadcast.wire.bodies import Run
from ncbroadcast.wire.errors import ParseError

_CONTEXT = b"ncbroadcast v1 datagram key"
# The header's last twelve fixed bytes end in the sequence number, which a party never repeats.
_NONCE = slice(6, header.SIZE)
_CACHED_KEYS = 2 * limits.MAX_RECEIVERS


def is_native() -> bool:
    return bool(native.frames and native.frames.can_seal())


class Cipher:
    """Seals and opens one party's datagrams. The header stays readable, and is authenticated."""

    def __init__(self, secret: bytes, transfer: bytes, party: bytes) -> None:
        self._key = HKDF(SHA256(), 32, salt=transfer, info=_CONTEXT + party).derive(secret)
        self._aead = AESGCM(self._key)
        self._head = header.SIZE + len(party)

    def write(self, first_header: bytes, runs: list[Run]) -> Batch:
        if is_native():
            return Batch(*native.frames.write(first_header, runs, self._key))
        return Batch.of(map(self.seal, frames.build(first_header, runs)))

    def seal(self, frame: bytes) -> bytes:
        head = frame[: self._head]
        return head + self._aead.encrypt(frame[_NONCE], frame[self._head :], head)

    def open_run(self, datagrams: Batch) -> tuple[Batch, int]:
        """Tries the first datagram, or more. Gives the frames of those that open, and how many it tried."""
        if is_native():
            opened, tried = native.frames.open_run(datagrams, self._key)
            return Batch(*opened), max(1, tried)
        datagram = datagrams[0]
        head = datagram[: self._head]
        try:
            return Batch.single(head + self._aead.decrypt(head[_NONCE], datagram[self._head :], head)), 1
        except (InvalidTag, ValueError):
            return Batch.empties(0), 1


class Opener:
    """Decrypts datagrams from any holder of the secret."""

    def __init__(self, secret: bytes) -> None:
        self._secret = secret
        self._ciphers: dict[tuple[bytes, bytes], Cipher] = {}

    def open(self, datagrams: Batch, errors: list[ParseError]) -> list[Batch]:
        """The frames of the genuine datagrams. The others add to `errors`."""
        runs = []
        while datagrams:
            try:
                origin = _origin_of(datagrams[0])
            except ParseError as error:
                errors.append(error)
                datagrams = datagrams[1:]
                continue
            cipher = self._ciphers.get(origin) or Cipher(self._secret, *origin)
            opened, tried = cipher.open_run(datagrams)
            if opened:
                runs.append(opened)
                self._remember(origin, cipher)  # only now, so that forgeries cannot fill the cache
            if failed := tried - len(opened):
                # If other datagrams of this party have opened, the key is right and these are damaged.
                kind = "corrupt" if origin in self._ciphers else "wrong-key"
                errors += [ParseError("a seal does not open", kind)] * failed
            datagrams = datagrams[tried:]
        return runs

    def _remember(self, origin: tuple[bytes, bytes], cipher: Cipher) -> None:
        if len(self._ciphers) >= _CACHED_KEYS and origin not in self._ciphers:
            self._ciphers.clear()
        self._ciphers[origin] = cipher


def _origin_of(datagram: bytes) -> tuple[bytes, bytes]:
    size = header.measure(datagram)
    if not datagram[header.KIND] & header.SEALED:
        raise ParseError("a datagram is not sealed", "unsealed")
    return datagram[header.TRANSFER], datagram[header.SIZE : size]
