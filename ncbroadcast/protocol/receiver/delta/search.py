"""Finds a block's packets in basis files, by the rolling hashes of its sketch, much as rsync does."""

from collections.abc import Iterable, Mapping
from itertools import groupby, zip_longest
from typing import NamedTuple

from ncbroadcast.basis_files import BasisFile
from ncbroadcast.batch import Batch
from ncbroadcast.bit_sets import run_mask
from ncbroadcast.protocol.receiver.delta.draft import Draft
from ncbroadcast.protocol.receiver.delta.part import Lead, Part
from ncbroadcast.protocol.receiver.delta.survey import Survey
from ncbroadcast.ranges import Ranges
from ncbroadcast.wire.block.blocks import Layout
from ncbroadcast.wire.block.digest import digest_of
from ncbroadcast.wire.block.sketch import Sketch
from ncbroadcast.wire.messages import Data, Mixes, Sources

# The share of a part that must be missing for a survey, and for more of one that has been of use.
_WORTH_A_SURVEY = 1 / 8
_WORTH_MORE_SURVEY = 1 / 64
_LEAST_SURVEYED_PACKETS = 48  # a smaller file is as quick to send


class Found(NamedTuple):
    """A block as far as the basis files had it."""

    data: bytearray
    right: Ranges  # the bytes of `data` that matched
    digest: bytes | None  # the block's, if all of it is right

    @property
    def right_bytes(self) -> int:
        return sum(stop - start for start, stop in self.right)

    def as_packets(self, number: int, shape: Layout) -> Data:
        size = shape.packet_size
        rows = Batch.rows(self.data, size)
        runs = ((-(-start // size), stop // size) for start, stop in self.right)
        parts: list[Sources | Mixes] = [
            Sources(run_mask(first, stop - first), rows[first:stop]) for first, stop in runs if stop > first
        ]
        return Data(number, shape.packets_for(len(self.data)), size, parts)


class Search:
    """Searches for one block after another, in the cheapest places first.

    Those are where each file's data lay for the last block, and every offset nearby. Then come the files
    whose name, size or time fits, and last a survey of the old files.
    """

    def __init__(self, layout: Layout) -> None:
        self._layout = layout
        self._file_start = -1  # in the content, of the new file that was searched for last
        self._leads: list[Lead] = []  # that file's
        self._survey = Survey(layout)  # that file's

    def find(self, index: int, held: Mapping[int, Sketch], basis_files: list[BasisFile]) -> Found:
        """`held` has the block's sketch, and any others that have come."""
        offset, length = self._layout.span(index)
        draft = Draft(index, length, held[index], self._layout.packet_size)
        groups = (list(group) for _, group in groupby(basis_files, lambda each: each.start))
        parts = [Part(draft, group, self._layout.packet_size) for group in groups]
        if parts and offset - parts[0].origin == self._file_start:
            parts[0].resume(self._leads, self._survey)

        _try_in_rounds(draft, {part: part.first_leads() for part in parts})
        if draft.missing:
            self._search_further(draft, held, parts)
        if parts:
            self._file_start = offset - parts[-1].origin
            self._leads = parts[-1].leads
            self._survey = parts[-1].survey or Survey(self._layout)

        digest = held[index].digest
        if not draft.missing and digest_of(index, draft.data) == digest:
            return Found(draft.data, Ranges([(0, length)]), digest)
        return Found(draft.data, draft.right_bytes(), None)

    def _search_further(self, draft: Draft, held: Mapping[int, Sketch], parts: list[Part]) -> None:
        incomplete = [part for part in parts if part.lacking()]
        for part in incomplete:
            part.follow_sightings()
            part.search_nearby()
        _try_in_rounds(draft, {part: part.matches() for part in incomplete if part.is_lost()})
        for part in incomplete:
            self._survey_for(part, draft.index, held)
        # A packet that spans two files is right only once the best guesses for both are in place.
        _try_in_rounds(draft, {part: part.leads[:1] for part in incomplete if part.is_stale})

    def _survey_for(self, part: Part, index: int, held: Mapping[int, Sketch]) -> None:
        if part.named.in_place or part.named.new_size < _LEAST_SURVEYED_PACKETS * self._layout.packet_size:
            return
        survey = part.use_survey(self._layout)
        is_located = False
        while part.has_gaps(_WORTH_MORE_SURVEY if survey.useful else _WORTH_A_SURVEY):
            if not survey.sample_more(index, held, [*(lead.basis for lead in part.leads), part.named]):
                return
            if part.follow_sightings() and not is_located:
                is_located = True
                part.search_nearby()


def _try_in_rounds(draft: Draft, leads: Mapping[Part, Iterable[Lead]]) -> None:
    """Tries a lead for every part at once, since a packet may span many small files."""
    for this_round in zip_longest(*leads.values()):
        tried = [(part, lead, part.lacking()) for part, lead in zip(leads, this_round, strict=True) if lead]
        for part, lead, _ in tried:
            part.guess(lead)
        draft.check(0, len(draft.hashes))
        for part, lead, lacked in tried:
            if part.lacking() < lacked:
                part.handle_match(lead)
        if not draft.missing:
            return
