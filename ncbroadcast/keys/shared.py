"""The file of the shared key. Format 1 is one line: `ncb-key-v1:` and 32 bytes in hexadecimal."""

import os
import re
from contextlib import AbstractContextManager

from ncbroadcast.errors import UsageError
from ncbroadcast.platform.memory_files import memory_file

KEY_BYTES = 32
_LARGEST_FILE = 4096
_LINE = re.compile(r"ncb-key-v([1-9]\d{0,3}):(.*)")
_CURE = "make one with ncb keygen, and copy it whole to every machine"


def key_in_memory(key: bytes) -> AbstractContextManager[str]:
    """The path of a key file that only this process can name, and that is on no disk."""
    return memory_file("ncb-key", _line_for(key))


def _line_for(key: bytes) -> str:
    return f"ncb-key-v1:{key.hex()}\n"


def create_key_file(path: str | os.PathLike[str]) -> None:
    try:
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT | os.O_EXCL, 0o600)
        try:
            with open(descriptor, "w", encoding="ascii") as file:
                file.write(_line_for(os.urandom(KEY_BYTES)))
        except OSError:
            os.unlink(path)  # half a key would stand in the way of the next try
            raise
    except FileExistsError:
        raise UsageError(f"{path} exists, and a key is never overwritten: choose another name") from None
    except OSError as error:
        raise UsageError(
            f"cannot write {path}: {error.strerror}; choose a folder that you can write in"
        ) from None


def read_key_file(path: str | os.PathLike[str]) -> bytes:
    try:
        with open(path, "rb") as file:
            content = file.read(_LARGEST_FILE)
    except OSError as error:
        raise UsageError(f"cannot read the key file {path}: {error.strerror}; {_CURE}") from None
    # Keep only visible ASCII, which drops what editors add: byte-order marks, the zeros of UTF-16, spaces.
    line = _LINE.fullmatch(re.sub(rb"[^!-~]", b"", content).decode())
    if line and line[1] != "1":
        raise UsageError(
            f"{path} is a key of format {line[1]}, which this version cannot read: upgrade ncbroadcast"
        )
    if not (line and re.fullmatch(f"[0-9a-fA-F]{{{2 * KEY_BYTES}}}", line[2])):
        raise UsageError(f"{path} is not a key file: {_CURE}")
    return bytes.fromhex(line[2])
