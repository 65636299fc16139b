"""Fetches the receivers' lists of what they changed. Receivers that agree share a list, which comes once."""

import math
from collections import deque
from itertools import islice

from ncbroadcast import limits
from ncbroadcast.protocol.sender.roster.member import Member
from ncbroadcast.protocol.sender.roster.welcomes import RosterQueue
from ncbroadcast.protocol.session.transmitter import Transmitter
from ncbroadcast.ranges import Ranges
from ncbroadcast.wire.messages import (
    CHANGES_PART_BYTES,
    MAX_FETCHED_PARTS,
    MAX_WANTED_RUNS,
    ChangesLabel,
    ChangesPart,
    Fetch,
)

_FETCHED_AT_ONCE = 4  # lists: their parts must fit the socket's buffer together
_LEAST_RETRY = 0.03
_GIVE_UP_AFTER = 15.0  # seconds of asking with no new part


class _ChangeListFetch:
    """One list, and the members that have it. They are asked in turn for the parts that are missing."""

    def __init__(self, label: ChangesLabel) -> None:
        self.label = label
        self.holders: deque[Member] = deque()
        self.ask_at = 0.0
        self._parts: dict[int, bytes] = {}
        self._missing = Ranges([(0, label.parts)])
        self._last_asked = 0
        self._stuck_since = math.inf

    @property
    def is_complete(self) -> bool:
        return not self._missing

    def joined(self) -> bytes | None:
        data = b"".join(self._parts[number] for number in sorted(self._parts))
        return data if ChangesLabel.of(data) == self.label else None

    def is_hopeless(self, now: float) -> bool:
        return now - self._stuck_since > _GIVE_UP_AFTER

    def handle_part(self, part: ChangesPart, now: float) -> None:
        if part.number in self._missing:
            self._missing.remove(part.number, part.number + 1)
            self._parts[part.number] = part.data
            self._stuck_since = math.inf
        if part.number == self._last_asked:
            self.ask_at = now

    def ask(self, out: Transmitter, now: float) -> None:
        if self._stuck_since < now:
            self.holders.rotate()
        holder = self.holders[0]
        numbers = list(islice(Ranges(islice(self._missing, MAX_WANTED_RUNS)).members(), MAX_FETCHED_PARTS))
        fetch = Fetch(holder.number, Ranges((number, number + 1) for number in numbers))
        out.enqueue(fetch, out.destinations.including([holder]))
        self._last_asked = numbers[-1]
        self._stuck_since = min(self._stuck_since, now)
        self.ask_at = now + _LEAST_RETRY + 2 * holder.path.round_trip


class ChangeLists:
    """Collects each list that a member announces with its outcome. It is dismissed once the list is here."""

    def __init__(self, rosters: RosterQueue, out: Transmitter) -> None:
        self._rosters, self._out = rosters, out
        self._labels: dict[Member, ChangesLabel] = {}
        self._lists: dict[ChangesLabel, bytes | None] = {}  # None if it could not be had
        self._fetches: dict[ChangesLabel, _ChangeListFetch] = {}
        self._room = limits.MAX_CHANGE_LIST_BYTES

    @property
    def busy(self) -> bool:
        return bool(self._fetches)

    @property
    def deadline(self) -> float:
        return min(
            (each.ask_at for each in islice(self._fetches.values(), _FETCHED_AT_ONCE)), default=math.inf
        )

    def grouped(self, members: list[Member]) -> list[tuple[list[str], bytes | None]]:
        """The names of the members that made each list, and the list."""
        names: dict[ChangesLabel, list[str]] = {}
        for member in members:
            if member in self._labels:
                names.setdefault(self._labels[member], []).append(member.name)
        return [(group, self._lists.get(label)) for label, group in names.items()]

    def handle_outcome(self, member: Member, label: ChangesLabel, short_list: bytes) -> None:
        """Call it before the member is settled. A list that fits the report comes with it."""
        cost = max(label.size, CHANGES_PART_BYTES)
        if label not in self._lists:
            if cost > self._room:
                self._labels[member] = label
                return
            self._room -= cost
            self._lists[label] = short_list if ChangesLabel.of(short_list) == label else None
            if self._lists[label] is None:
                self._fetches[label] = _ChangeListFetch(label)
        self._labels[member] = label
        if fetch := self._fetches.get(label):
            fetch.holders.append(member)
            self._rosters.withhold(member.party)

    def handle_part(self, member: Member, part: ChangesPart, now: float) -> None:
        if member in self._labels and (fetch := self._fetches.get(self._labels[member])):
            fetch.handle_part(part, now)

    def advance(self, now: float) -> None:
        for fetch in list(islice(self._fetches.values(), _FETCHED_AT_ONCE)):
            if fetch.is_complete or fetch.is_hopeless(now):
                self._lists[fetch.label] = fetch.joined()
                del self._fetches[fetch.label]
                for holder in fetch.holders:
                    self._rosters.release(holder.party)
            elif now >= fetch.ask_at and not self._out.is_backed_up:
                fetch.ask(self._out, now)
