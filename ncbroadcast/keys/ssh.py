"""OpenSSH Ed25519 keys: a private one to sign with, and a list of public ones to trust."""

import os
import re
from collections.abc import Callable

from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey
from cryptography.hazmat.primitives.serialization import load_ssh_private_key, load_ssh_public_key

from ncbroadcast import limits
from ncbroadcast.errors import UsageError
from ncbroadcast.text_files import decode_text, read_list

_LARGEST_KEY = 1 << 16
_PUBLIC = re.compile(r"(?:^|\s)((?:sk-)?(?:ssh|ecdsa)-\S+)\s+(\S+)")
_MAKE_ONE = "make one with ssh-keygen -t ed25519"


def read_signing_key(path: str | os.PathLike[str], passphrase: str | Callable[[], str] | None) -> bytes:
    """The key's 32 secret bytes. `passphrase` is called only if the key is encrypted."""
    try:
        with open(path, "rb") as file:
            text = decode_text(file.read(_LARGEST_KEY)) or ""
    except OSError as error:
        raise UsageError(f"cannot read --sign-key {path}: {error.strerror}; {_MAKE_ONE}") from None
    if "PRIVATE KEY" not in text and _PUBLIC.search(text):
        raise UsageError(f"--sign-key {path} is a public key: give the private one, which has no .pub")
    try:
        try:
            key: object = load_ssh_private_key(text.encode(), None)
        except (TypeError, ValueError) as error:  # which of them depends on the library's version
            if "password" not in str(error).lower():
                raise
            key = _decrypt(path, text.encode(), passphrase() if callable(passphrase) else passphrase)
    except UsageError:
        raise
    except (ValueError, UnsupportedAlgorithm):
        raise UsageError(f"--sign-key {path} is not an OpenSSH Ed25519 private key: {_MAKE_ONE}") from None
    if not isinstance(key, Ed25519PrivateKey):
        raise UsageError(f"--sign-key {path} is not an Ed25519 key: {_MAKE_ONE}")
    return key.private_bytes_raw()


def _decrypt(path: str | os.PathLike[str], data: bytes, passphrase: str | None) -> object:
    if not passphrase:
        raise UsageError(f"--sign-key {path} has a passphrase: type it at a terminal, or set NCB_PASSPHRASE")
    try:
        return load_ssh_private_key(data, os.fsencode(passphrase))
    except ValueError:
        raise UsageError(f"the passphrase does not open --sign-key {path}: try again") from None


def read_trusted_keys(path: str | os.PathLike[str]) -> tuple[bytes, ...]:
    """The 32 bytes of each Ed25519 key. Keys of other kinds cannot sign here, and are passed over."""
    keys = []
    for number, line in read_list(path, "OpenSSH public keys"):
        where = f"--trust {path}, line {number}"
        match = _PUBLIC.search(line)
        if "PRIVATE KEY" in line:
            raise UsageError(f"{where} is a private key: give receivers only the .pub file")
        if match is None:
            raise UsageError(f"{where} is not a public key: copy the whole line of a .pub file")
        if match[1] != "ssh-ed25519":
            continue
        if match.start():  # options restrict a key, so ignoring them would trust it too far
            raise UsageError(f"{where} has options before the key, which do not apply here: remove them")
        try:
            key = load_ssh_public_key(f"{match[1]} {match[2]}".encode())
        except ValueError:
            raise UsageError(f"{where} is damaged: copy the whole line of the .pub file again") from None
        assert isinstance(key, Ed25519PublicKey)
        keys.append(key.public_bytes_raw())
    if not keys:
        raise UsageError(f"--trust {path} has no ssh-ed25519 key: {_MAKE_ONE}, and add its .pub line")
    if len(set(keys)) > limits.MAX_TRUSTED_KEYS:
        raise UsageError(f"--trust {path} has over {limits.MAX_TRUSTED_KEYS} keys: keep only those that send")
    return tuple(dict.fromkeys(keys))
