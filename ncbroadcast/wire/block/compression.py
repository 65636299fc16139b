"""A block's data as one zstd frame."""

import sys

from ncbroadcast import limits

if sys.version_info >= (3, 14):
    from compression import zstd
else:
    from backports import zstd

_LEVEL = 3  # zstd's default
_SAMPLES = 16
_SAMPLE_BYTES = 2048
_WINDOW_LIMIT: dict[int, int] = {
    zstd.DecompressionParameter.window_log_max: limits.MAX_BLOCK_BYTES.bit_length()
}


class Compressor:
    """For any number of threads. The same data always gives the same frame, which repairs rely on."""

    def __init__(self) -> None:
        self._idle: list[zstd.ZstdCompressor] = []  # setting one up costs as much as a sample does

    def compress(self, data: bytes | memoryview) -> bytes:
        try:
            compressor = self._idle.pop()
        except IndexError:
            compressor = zstd.ZstdCompressor(_LEVEL)
        frame = compressor.compress(data, zstd.ZstdCompressor.FLUSH_FRAME)
        self._idle.append(compressor)
        return frame

    def estimate(self, data: memoryview) -> int:
        """The size of its frame, from samples. It errs high, and takes a fortieth of the time."""
        step = max(_SAMPLE_BYTES, len(data) // _SAMPLES)
        sample = b"".join([data[start : start + _SAMPLE_BYTES] for start in range(0, len(data), step)])
        return len(data) * len(self.compress(sample)) // len(sample)


def decompress(frame: memoryview, most: int) -> bytes:
    """Empty unless it is exactly one frame, of at most `most` bytes. No more than that is ever expanded."""
    decompressor = zstd.ZstdDecompressor(options=_WINDOW_LIMIT)
    try:
        data = decompressor.decompress(frame, most + 1)
    except zstd.ZstdError:
        return b""
    return data if decompressor.eof and not decompressor.unused_data and len(data) <= most else b""
