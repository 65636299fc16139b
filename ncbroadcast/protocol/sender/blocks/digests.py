"""Which digests to send: those that receivers ask for, and when signing, those of each block that opens."""

from collections.abc import Iterator
from itertools import islice

from ncbroadcast.protocol.sender.blocks.reader import BlockReader
from ncbroadcast.wire.block.forms import INDEXES
from ncbroadcast.wire.messages import DIGEST_BYTES, MAX_DIGESTS, Digests, Report

_MOST_REQUESTS = 256
_EARLIER, _COPIES = 2, 2  # of an opening block's digest: with them, few receivers ever need to ask


class DigestSender:
    def __init__(self, reader: BlockReader) -> None:
        self._blocks = reader
        self._checks: set[int] = set()  # from receivers that may hold these blocks already
        self._unsigned: set[int] = set()  # from those that have decoded them, and trust only a signature

    @property
    def asked(self) -> bool:
        return bool(self._checks or self._unsigned)

    def handle_report(self, report: Report) -> None:
        for requests, first in (self._checks, report.check), (self._unsigned, report.unsigned):
            if first is not None and len(requests) < _MOST_REQUESTS:
                requests.add(first)

    def answers(self) -> Iterator[Digests]:
        reader, checks, unsigned = self._blocks, self._checks, self._unsigned - self._checks
        self._checks, self._unsigned = set(), set()
        for first in sorted(checks | unsigned):
            known = None if first in checks else reader.known_digests(first, first + MAX_DIGESTS)
            if digests := known or reader.digests_from(first):
                yield digests

    def for_opening(self, item: int) -> list[Digests]:
        runs = (
            self._blocks.known_digests(first, item + 1) for first in range(max(0, item - _EARLIER), item + 1)
        )
        whole = (run for run in runs if run and run.first + len(run.digests) // DIGEST_BYTES > item)
        return list(islice(whole, item < INDEXES)) * _COPIES
