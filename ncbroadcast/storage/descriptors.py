"""Small helpers for open files."""

import os
import select
from collections.abc import Iterator
from contextlib import contextmanager
from typing import BinaryIO


@contextmanager
def closing(descriptor: int) -> Iterator[int]:
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def write_all(descriptor: int, data: bytes | memoryview, offset: int) -> None:
    done = 0
    while done < len(data):
        done += os.pwrite(descriptor, data[done:], offset + done)


def wait_until_ready(stream: BinaryIO, event: int, seconds: float | None) -> bool:
    """False on a timeout. Uses poll, since select takes no descriptor past 1,023."""
    poller = select.poll()
    poller.register(stream, event)
    return bool(poller.poll(None if seconds is None else 1000 * seconds))


def list_folder(folder: int) -> list[bytes]:
    names = os.listdir(folder)
    return os.fsencode("/".join(names)).split(b"/") if names else []  # far quicker than a name at a time
