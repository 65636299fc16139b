"""Small text files, in whatever encoding an editor or a spreadsheet has saved them."""

import codecs
import os
import re
from collections.abc import Iterator

from ncbroadcast.errors import UsageError

_LARGEST_LIST = 1 << 20
_BYTE_ORDER_MARKS = [  # UTF-32's begins with UTF-16's, so it comes first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_INVISIBLE = dict.fromkeys(map(ord, "\ufeff\u200b\x1a"))


def decode_text(data: bytes) -> str | None:
    """None if it is not text. A legacy code page leaves its letters as U+FFFD."""
    encoding = next((name for mark, name in _BYTE_ORDER_MARKS if data.startswith(mark)), "utf-8")
    if encoding == "utf-8" and data.count(0) > len(data) / 3:
        encoding = "utf-16-be" if data[0::2].count(0) > data[1::2].count(0) else "utf-16-le"
    text = data.decode(encoding, errors="replace")
    return None if "\0" in text else text.translate(_INVISIBLE)


def numbered_lines(text: str) -> Iterator[tuple[int, str]]:
    return enumerate(re.split(r"\r*\n|\r", text), 1)


def read_list(path: str | os.PathLike[str], of: str) -> Iterator[tuple[int, str]]:
    """The numbered lines of a list `of` something, less comments and blank lines."""
    try:
        with open(path, "rb") as file:
            data = file.read(_LARGEST_LIST + 1)
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}; name a file of {of}") from None
    if len(data) > _LARGEST_LIST or (text := decode_text(data)) is None:
        raise UsageError(f"{path} is not a list of {of}: save it as plain text, one to a line")
    lines = ((number, line.partition("#")[0].strip()) for number, line in numbered_lines(text))
    return ((number, line) for number, line in lines if line)
