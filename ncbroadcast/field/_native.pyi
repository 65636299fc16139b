from collections.abc import Sequence

from ncbroadcast.batch import Batch
from ncbroadcast.field.kernel import Readable, Writable

def kernels() -> list[str]: ...
def accumulate(
    kernel: str,
    dest: Writable,
    dest_rows: Sequence[int],
    coefficients: Readable,
    source: Readable,
    row_bytes: int,
    /,
) -> None: ...
def blank(size: int, /) -> bytearray: ...
def place(dest: Writable, row_bytes: int, rows: bytes, batch: Batch, /) -> None: ...
def coefficients(members: bytes, seeds: bytes, packets: int, /) -> bytearray: ...
def eliminate(
    kernel: str,
    matrix: Writable,
    states: Writable,
    columns: bytes,
    equations: Writable,
    packets: int,
    unknown: bytes,
    /,
) -> tuple[bytes, int, int]: ...
