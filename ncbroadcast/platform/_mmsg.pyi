from mmap import mmap

from ncbroadcast.batch import Batch

ARENA_BYTES: int
SO_TIMESTAMPNS: int

def receive(
    descriptor: int, arena: mmap | bytearray, enough: int, /
) -> tuple[list[tuple[bytes, bytes, int, float, float]], int, int, bool]: ...
def send(descriptor: int, datagrams: Batch, sockaddr: bytes, segmenting: bool, /) -> tuple[int, int]: ...
