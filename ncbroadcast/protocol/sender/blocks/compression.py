"""Compresses blocks, and steps aside when they do not shrink or the link would be quicker."""

import math

from ncbroadcast.protocol.settings import SenderSettings
from ncbroadcast.wire.block import blocks
from ncbroadcast.wire.block.compression import Compressor

_WORTH_PACKING = 0.97  # of its size, by the samples
_FORGETTING = 0.98  # of the best packing rate, for each block: a slow one was more likely a busy host
_PUSHED_BACK = 1.5  # a block that took this many times its paced time has measured the link
_MEASURE_HOLDS = 5.0  # seconds
_PROBE_TIMEOUT = 0.5  # a block that was to measure the link may turn out to be zeros, and never be sent


class AdaptiveCompressor:
    """When the link has had to wait for the compressor, and is the quicker, the next block goes as it is."""

    def __init__(self, settings: SenderSettings) -> None:
        self.starved = False
        self.rate = math.inf  # what the controller allows, in bytes a second
        self._enabled, self._clock, self._packet_size = (
            settings.compress,
            settings.cpu_clock,
            settings.packet_size,
        )
        self._compressor = Compressor()
        self._packing_rate = 0.0
        self._link_rate, self._measured_until, self._probing_until = 0.0, -math.inf, -math.inf

    def handle_plain_sent(self, size: int, seconds: float, now: float) -> None:
        self._probing_until = -math.inf
        if seconds > _PUSHED_BACK * size / self.rate:
            self._link_rate, self._measured_until = size / seconds, now + _MEASURE_HOLDS

    def packs_next(self, now: float) -> bool:
        starved, self.starved = self.starved, False
        if now < self._measured_until:
            return self._enabled and not (starved and self._link_rate > self._packing_rate > 0)
        # The controller allows about twice what it has been given to send, so the link may take more.
        # One plain block at a time finds that out.
        if starved and now >= self._probing_until and 2 * self.rate > self._packing_rate > 0:
            self._probing_until = now + _PROBE_TIMEOUT
            return False
        return self._enabled

    def estimate(self, block: bytearray) -> int:
        """In a job: about how many bytes it would take whole."""
        data = blocks.stated_data(block)
        return min(len(data), self._compressor.estimate(data)) if self._enabled else len(data)

    def pack(self, block: bytearray) -> bytearray | None:
        """In a job: the packed block, if that is shorter."""
        data, began = blocks.stated_data(block), self._clock()
        if self.estimate(block) > _WORTH_PACKING * len(data):
            return None
        packed = blocks.build(self._compressor.pack(data), blocks.stated_digest(block), self._packet_size)
        if seconds := self._clock() - began:
            self._packing_rate = max(len(data) / seconds, _FORGETTING * self._packing_rate)
        return packed if len(packed) < len(block) else None
