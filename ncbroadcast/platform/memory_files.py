"""Files that are on no disk. There is no fall-back: they hold secrets, which a temporary file would leak."""

import os
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def memory_file(name: str, text: str) -> Iterator[str]:
    """The path, valid only in this process, of a file that holds `text`."""
    with open(os.memfd_create(name), "w", encoding="ascii") as file:
        print(text, end="", file=file, flush=True)
        yield f"/proc/self/fd/{file.fileno()}"
