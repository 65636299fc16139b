"""Decides which blocks to compress: not those that do not shrink, nor any while the link is the quicker."""

import math

from ncbroadcast.protocol.settings import SenderSettings
from ncbroadcast.wire.block import blocks
from ncbroadcast.wire.block.compression import Compressor

_WORTH_COMPRESSING = 0.97  # the share of its size that samples of a block must shrink to
_DECAY = 0.98  # of the best speed, for each block: one slow block more likely means a busy host
_PUSHED_BACK = 1.5  # a block that took this many times its paced time was held back by the link
_MEASUREMENT_LIFE = 5.0  # seconds
_PROBE_TIMEOUT = 0.5  # a block that was to measure the link may turn out to be zeros, and never be sent


class AdaptiveCompressor:
    """Compresses blocks, but lets the next go as it is whenever a faster link has had to wait for one."""

    def __init__(self, settings: SenderSettings) -> None:
        self._link_waited = False
        self._threads = settings.threads
        self._allowed_rate = math.inf  # by the rate control, in bytes a second
        self._enabled, self._packet_size = settings.compress, settings.packet_size
        self._clock = settings.cpu_clock
        self._compressor = Compressor()
        self._speed = 0.0
        self._link_rate, self._measured_until, self._probing_until = 0.0, -math.inf, -math.inf

    def set_link_rate(self, allowed: float) -> None:
        self._allowed_rate = allowed

    def handle_link_waiting(self) -> None:
        self._link_waited = True

    def handle_plain_sent(self, size: int, seconds: float, now: float) -> None:
        self._probing_until = -math.inf
        if seconds > _PUSHED_BACK * size / self._allowed_rate:
            self._link_rate, self._measured_until = size / seconds, now + _MEASUREMENT_LIFE

    def should_compress(self, now: float) -> bool:
        starved, self._link_waited = self._link_waited, False
        if now < self._measured_until:
            return self._enabled and not (starved and self._link_rate > self._speed > 0)
        # Rate control allows about twice what it has been given to send, so the link may take more.
        # One plain block at a time finds that out.
        if starved and now >= self._probing_until and 2 * self._allowed_rate > self._speed > 0:
            self._probing_until = now + _PROBE_TIMEOUT
            return False
        return self._enabled

    def estimate(self, block: bytearray) -> int:
        """In a job: about how many bytes it would take to send."""
        data = blocks.stated_data(block)
        return min(len(data), self._compressor.estimate(data)) if self._enabled else len(data)

    def compress(self, block: bytearray) -> bytearray | None:
        """In a job: the compressed block, if that is shorter."""
        data, began = blocks.stated_data(block), self._clock()
        if self.estimate(block) > _WORTH_COMPRESSING * len(data):
            return None
        shorter = blocks.build(
            self._compressor.compress(data), blocks.stated_digest(block), self._packet_size
        )
        if seconds := self._clock() - began:
            self._speed = max(self._threads * len(data) / seconds, _DECAY * self._speed)
        return shorter if len(shorter) < len(block) else None
