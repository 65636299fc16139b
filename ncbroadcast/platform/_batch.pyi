from mmap import mmap

ARENA_BYTES: int
SO_TIMESTAMPNS: int

def receive(
    descriptor: int, arena: mmap | bytearray, enough: int, /
) -> tuple[list[tuple[bytes, list[bytes], float]], int, int]: ...
def send(
    descriptor: int, datagrams: list[bytes], sockaddr: bytes, segmenting: bool, /
) -> tuple[int, int]: ...
