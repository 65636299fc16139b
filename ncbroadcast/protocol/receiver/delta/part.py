"""The search for the part of one new file that lies in one block."""

from collections.abc import Hashable, Iterator
from itertools import islice
from typing import NamedTuple

from ncbroadcast.basis_files import BasisFile
from ncbroadcast.protocol.receiver.delta.draft import Draft
from ncbroadcast.protocol.receiver.delta.survey import Survey
from ncbroadcast.wire.block import sketch as sketches
from ncbroadcast.wire.block.blocks import Layout

# Packets missing in a row that are worth looking for elsewhere. With its size unchanged, a file has
# more likely been overwritten in places than shifted.
_GAP_IF_RESIZED = 2
_GAP_OTHERWISE = 16
_MOST_LEADS = 3
_LEAST_GLANCED_AT = 8  # packets; a shorter part is as quick to read whole
_FIRST_STEP = 4  # packets tried on each side of one that was sighted; each further step is twice as long


class Lead(NamedTuple):
    """Where a new file's data may lie."""

    basis: BasisFile
    shift: int = 0  # an offset in the old file less that in the new


class Part:
    """Fills its stretch of a draft from old files, and remembers which of them helped."""

    def __init__(self, draft: Draft, basis_files: list[BasisFile], packet_size: int) -> None:
        named = self.named = basis_files[0]
        self.origin = named.offset - named.start  # of the block, in the new file
        self.leads = [Lead(each) for each in reversed(basis_files) if each.size]  # the best first
        self.survey: Survey | None = None
        self._draft = draft
        self._size = packet_size
        self._inside = -(-named.start // packet_size), named.stop // packet_size  # packets wholly in it
        self._touched = named.start // packet_size, min(len(draft.hashes), -(-named.stop // packet_size))
        self._guessed: Lead | None = None
        self._furthest = -1  # the last packet that the best lead is known to hold for
        self._is_resumed = False
        self._tried: set[Hashable] = set()  # files of other names
        self._followed: set[tuple[Hashable, int]] = set()  # sightings, by file and origin

    @property
    def is_stale(self) -> bool:
        """Whether the draft's unproven bytes come from another lead than the best."""
        return bool(self.leads) and self._guessed != self.leads[0]

    def resume(self, leads: list[Lead], survey: Survey) -> None:
        """Goes on from an earlier block of the same file."""
        kept = {lead.basis.file for lead in leads}
        self.leads = leads + [lead for lead in self.leads if lead.basis.file not in kept]
        self.survey = survey
        self._is_resumed = True

    def use_survey(self, layout: Layout) -> Survey:
        self.survey = self.survey or Survey(layout)
        return self.survey

    def first_leads(self) -> list[Lead]:
        if not self.leads:
            self.leads = list(islice(self.matches(), 1))
        return list(self.leads)

    def matches(self) -> Iterator[Lead]:
        """The untried files whose name, size or time fits, less those that a glance rules out."""
        for basis in self.named.matches():
            if basis.file not in self._tried:
                self._tried.add(basis.file)
                if basis.growth or self._may_be_in_place(basis):
                    yield Lead(basis)

    def lacking(self) -> int:
        return self._draft.lacking(*self._touched)

    def is_lost(self) -> bool:
        """Whether nothing has shown yet which old file the new one comes from."""
        first, stop = self._touched
        return not self._is_resumed and 2 * self.lacking() > stop - first

    def has_gaps(self, share: float) -> bool:
        first, stop = self._inside
        return self._draft.lacking(first, stop, _GAP_OTHERWISE) > max(0, share * (stop - first))

    def guess(self, lead: Lead) -> None:
        self._guessed = lead
        self._fill(lead, self.named.start, self.named.stop)

    def handle_match(self, lead: Lead) -> None:
        """A guess at the whole part has been right for some packets."""
        last = self._inside[1] - 1
        holds_to_the_end = last >= 0 and last not in self._draft.missing and not self._draft.is_repeat(last)
        self._note(lead, last if holds_to_the_end else 0)

    def search_nearby(self) -> None:
        """Tries every offset around where the leads point, which finds what small edits have shifted."""
        margin = max(len(self._draft.data) // 4, 4 * self._size)
        for basis, last in list(self.leads):
            least = _GAP_IF_RESIZED if basis.growth else _GAP_OTHERWISE
            tried: list[int] = []
            for shift in (last, 0, -basis.growth):
                is_new = all(abs(shift - each) > margin / 2 for each in tried)
                if is_new and self._draft.lacking(*self._inside, least):
                    tried.append(shift)
                    self._search_around(Lead(basis, shift), margin)

    def follow_sightings(self) -> bool:
        """Takes what lies around each missing packet that the survey has seen. True if that was anything."""
        if self.survey is None:
            return False
        draft = self._draft
        lacked = self.lacking()
        for packet, basis, origin in self.survey.sightings(draft.index, draft.missing_packets(*self._inside)):
            lead = Lead(basis, origin - self.origin)
            if (
                packet not in draft.missing
                or draft.is_repeat(packet)
                or (basis.file, origin) in self._followed
            ):
                continue
            self._followed.add((basis.file, origin))
            if found := self._spread(lead, packet):
                self._note(lead, max(found))
                self.survey.handle_success(basis)
        return self.lacking() < lacked

    def _may_be_in_place(self, basis: BasisFile) -> bool:
        first, stop = self._inside
        if stop - first < _LEAST_GLANCED_AT:
            return True
        for packet in (first, (first + stop) // 2, stop - 1):
            old = basis.read(self.origin + packet * self._size, self._size)
            if self._draft.hashes[packet] in sketches.hash_packets(old, self._size):
                return True
        return False

    def _search_around(self, lead: Lead, margin: int) -> None:
        draft, size = self._draft, self._size
        packets = draft.missing_packets(*self._inside)
        start = max(0, self.origin + packets[0] * size + lead.shift - margin)
        old = lead.basis.read(start, (packets[-1] + 1 - packets[0]) * size + 2 * margin)
        offsets = sketches.search(old, size, [draft.hashes[packet] for packet in packets])
        found = {packets[place]: at for place, at in offsets.items()}
        for packet, at in found.items():
            draft.guess(packet * size, old[at : at + size])
        right = draft.check(*self._inside) if found else []
        telling = [packet for packet in right if packet in found and not draft.is_repeat(packet)]
        for last in telling[-1:]:
            self._note(Lead(lead.basis, start + found[last] - self.origin - last * size), last)

    def _spread(self, lead: Lead, packet: int) -> list[int]:
        """Follows a lead both ways from a packet for as long as it holds, and gives the packets found."""
        first, stop = self._inside
        found = []
        at, step = packet, _FIRST_STEP
        while more := self._take(lead, at, min(stop, at + step)):
            found += more
            at += step
            step *= 2
        at, step = packet, _FIRST_STEP
        while more := self._take(lead, max(first, at - step), at):
            found += more
            at -= step
            step *= 2
        return found

    def _take(self, lead: Lead, first: int, stop: int) -> list[int]:
        if not self._draft.lacking(first, stop):
            return []
        self._fill(lead, first * self._size, stop * self._size)
        return self._draft.check(first, stop)

    def _fill(self, lead: Lead, start: int, stop: int) -> None:
        offset = self.origin + lead.shift
        start = max(start, -offset)
        if start < stop:
            self._draft.guess(start, lead.basis.read(offset + start, stop - start))

    def _note(self, lead: Lead, packet: int) -> None:
        """The lead that holds furthest into the part is the best for what follows."""
        others = [each for each in self.leads if each.basis.file != lead.basis.file]
        if packet > self._furthest:
            self._furthest = packet
            self.leads = [lead, *others][:_MOST_LEADS]
        elif len(others) == len(self.leads):
            self.leads = [*others[: _MOST_LEADS - 1], lead]
