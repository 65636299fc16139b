"""How a transfer is cut into blocks, and what a block holds: data, padding, length and digest.

The digest travels inside the block, so it is coded and repaired like any other byte.
"""

from typing import NamedTuple

from ncbroadcast import limits
from ncbroadcast.wire.block import compression
from ncbroadcast.wire.block.digest import digest_of, digest_of_zeros
from ncbroadcast.wire.messages import BLOCK_NUMBERS, DIGEST_BYTES

_LENGTH_BYTES = 4
TRAILER_BYTES = _LENGTH_BYTES + DIGEST_BYTES
_WINDOW_BLOCKS = 256  # the most in flight, however small the blocks are


class Layout(NamedTuple):
    """Blocks 0 to `manifest_blocks` - 1 carry the manifest, and the rest the content."""

    packet_size: int
    block_packets: int
    manifest_size: int
    size: int | None  # of the content; None for a stream, whose blocks may be short

    @property
    def capacity(self) -> int:
        """Data bytes in a full block."""
        return self.packet_size * self.block_packets - TRAILER_BYTES

    @property
    def manifest_blocks(self) -> int:
        return -(-self.manifest_size // self.capacity)

    @property
    def blocks(self) -> int:
        """How many there are; for a stream, how many there could be."""
        return BLOCK_NUMBERS if self.size is None else self.manifest_blocks - (-self.size // self.capacity)

    @property
    def window(self) -> int:
        """How many blocks may be in flight: what a receiver is sure to have memory for."""
        payload = self.packet_size * self.block_packets
        decoder = 2 * payload + 3 * self.block_packets**2
        return min(_WINDOW_BLOCKS, limits.MAX_WINDOW_BYTES // payload, limits.MAX_DECODER_BYTES // decoder)

    @property
    def full_backlog(self) -> int:
        """With more blocks waiting for its disk, a receiver has room only for those already in flight."""
        return self.window // 2

    @property
    def low_backlog(self) -> int:
        """With no more than this waiting, a receiver's disk is about to run out of work."""
        return self.window // 8

    def objection(self) -> str | None:
        """Why no receiver takes this layout, if none does."""
        if self.packet_size * self.block_packets > limits.MAX_BLOCK_BYTES:
            return f"a block is over {limits.MAX_BLOCK_BYTES >> 20} MiB: lower --block-packets"
        if (self.manifest_blocks if self.size is None else self.blocks) > limits.MAX_BLOCKS:
            return f"the transfer has over {limits.MAX_BLOCKS:,} blocks: raise --block-packets"
        return None

    def span(self, block: int) -> tuple[int, int]:
        """The offset and length of a block's data, within the manifest or within the content."""
        if block < self.manifest_blocks:
            offset = block * self.capacity
            total = self.manifest_size
        else:
            offset = (block - self.manifest_blocks) * self.capacity
            total = offset + self.capacity if self.size is None else self.size
        return offset, min(self.capacity, total - offset)

    def blocks_within(self, start: int, stop: int) -> tuple[int, int]:
        """The run of blocks that lie wholly in a range of the content."""
        first = self.manifest_blocks + -(-start // self.capacity)
        return first, self.blocks if stop == self.size else self.manifest_blocks + stop // self.capacity

    def packets_for(self, data_bytes: int) -> int:
        return -(-(data_bytes + TRAILER_BYTES) // self.packet_size)


def finish(block: bytearray, index: int, data_bytes: int, digest: bytes | None = None) -> bytes:
    """Writes the trailer of a zero-padded block that starts with its data, and gives the digest."""
    digest = digest or digest_of(index, memoryview(block)[:data_bytes])
    block[-TRAILER_BYTES:] = data_bytes.to_bytes(_LENGTH_BYTES) + digest
    return digest


def build(data: bytes | bytearray | memoryview, digest: bytes, packet_size: int) -> bytearray:
    block = bytearray(data)
    block += bytes(-(len(data) + TRAILER_BYTES) % packet_size) + len(data).to_bytes(_LENGTH_BYTES) + digest
    return block


def repad(block: bytearray, packet_size: int) -> bytearray:
    """The same block, in as few packets of another size as hold it."""
    data = stated_data(block)
    if len(block) % packet_size == 0 and len(block) - len(data) - TRAILER_BYTES < packet_size:
        return block
    return build(data, stated_digest(block), packet_size)


def stated_digest(block: bytearray) -> bytes:
    return bytes(block[-DIGEST_BYTES:])


def stated_data(block: bytearray) -> memoryview:
    """Empty if the block cannot hold as much as it says."""
    length = int.from_bytes(block[-TRAILER_BYTES:-DIGEST_BYTES])
    return memoryview(block)[: length if length <= len(block) - TRAILER_BYTES else 0]


def verified_data(block: bytearray, index: int, expand_limit: int | None = None) -> memoryview | None:
    """A block's data, unless it fails its digest. `expand_limit` is given for a compressed block."""
    data = stated_data(block)
    if expand_limit is not None:
        data = memoryview(compression.decompress(data, expand_limit))
    return data if data and digest_of(index, data) == stated_digest(block) else None


def fold_zeros(layout: Layout, first: int, stop: int) -> bytes:
    """The XOR of the digests of a run of content blocks that hold only zeros."""
    total = 0
    capacity = layout.capacity
    last = layout.span(stop - 1)[1]
    for index in range(first, stop):
        total ^= int.from_bytes(digest_of_zeros(index, capacity if index < stop - 1 else last))
    return total.to_bytes(DIGEST_BYTES)


def fold(fingerprint: bytes, digest: bytes) -> bytes:
    """A transfer's fingerprint is the XOR of its blocks' digests, so blocks may come in any order."""
    return (int.from_bytes(fingerprint) ^ int.from_bytes(digest)).to_bytes(DIGEST_BYTES)
