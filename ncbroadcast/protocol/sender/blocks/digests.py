"""Which digests to send: those that receivers ask for, and perhaps that of each block that opens."""

from ncbroadcast.protocol.sender.blocks.reader import BlockReader
from ncbroadcast.protocol.session.transmitter import Transmitter
from ncbroadcast.wire.block.ids import BlockId
from ncbroadcast.wire.messages import DIGEST_BYTES, MAX_DIGESTS, Report

_MOST_REQUESTS = 256
_EARLIER = 2  # a new block's digest is sent with so many before it, and so many times: few then need to ask
_COPIES = 2


class DigestSender:
    """Collects receivers' requests for digests, and answers them once a tick."""

    def __init__(self, reader: BlockReader, out: Transmitter, *, for_every_block: bool) -> None:
        self._blocks, self._out, self._for_every_block = reader, out, for_every_block
        self._checks: set[int] = set()  # from receivers that may hold these blocks already
        self._unsigned: set[int] = (
            set()
        )  # from those that have decoded them, and store none without its digest

    def handle_report(self, report: Report) -> None:
        for requests, first in (self._checks, report.check), (self._unsigned, report.unsigned):
            if first is not None and len(requests) < _MOST_REQUESTS:
                requests.add(first)

    def answer_requests(self) -> bool:
        """Whether there were any."""
        requests = sorted(self._checks | self._unsigned)
        for first in requests:
            known = None if first in self._checks else self._blocks.known_digests(first, first + MAX_DIGESTS)
            if digests := known or self._blocks.digests_from(first):
                self._out.enqueue(digests)
        self._checks, self._unsigned = set(), set()
        return bool(requests)

    def handle_opened(self, block: BlockId) -> None:
        if not (self._for_every_block and block.is_data):
            return
        stop = block.position + 1
        for first in range(max(0, block.position - _EARLIER), stop):
            digests = self._blocks.known_digests(first, stop)
            if digests and first + len(digests.digests) // DIGEST_BYTES == stop:
                for _ in range(_COPIES):
                    self._out.enqueue(digests)
                return
