"""When the sender stops waiting for receivers."""

import math

from ncbroadcast.errors import Status, TransferError
from ncbroadcast.protocol.machine import Outbox
from ncbroadcast.protocol.sender.roster.expected import listed
from ncbroadcast.protocol.sender.roster.members import Members
from ncbroadcast.protocol.settings import SenderSettings
from ncbroadcast.protocol.timers import HINT_AFTER

# With no number to wait for, sending starts once joins have paused, but no later than
# _LONGEST_GATHERING after the first. Even a tiny transfer then stays open for _OPEN_SECONDS.
_JOIN_PAUSE, _LONGEST_GATHERING, _OPEN_SECONDS = 0.03, 0.25, 1.0
_NAMING_INTERVAL = 1.0


class StartGate:
    """Opens once enough receivers have joined, the user asks, or the wait is over with someone present."""

    def __init__(self, settings: SenderSettings, members: Members, outbox: Outbox, now: float) -> None:
        self._start_requested = False
        self.failure: TransferError | None = None
        self._settings, self._members, self._outbox = settings, members, outbox
        self._wait_ends_at = math.inf if settings.wait is None else now + settings.wait
        self.joins_awaited_until = (
            -math.inf
        )  # until then the transfer stays open, and a stream's start is kept
        self._gathered_at = self._first_join_at = math.inf
        self._parties = 0
        self._hint_at = now + HINT_AFTER
        self._named_at, self._named = now + _NAMING_INTERVAL, list[str]()

    @property
    def deadline(self) -> float:
        return min(self._wait_ends_at, self._gathered_at)

    def request_start(self) -> None:
        self._start_requested = True

    def is_open(self, now: float) -> bool:
        present, wanted = len(self._members.present), self._settings.receivers
        expected = self._members.expected
        if wanted is None:
            self._gather(present, now)
        gathered = expected.all_present if expected else present >= (wanted or math.inf)
        if present and (gathered or self._start_requested or now >= self.deadline):
            return True
        if expected and now >= self._named_at:
            self._name_the_absent(expected.absent, now)
        if now >= self._wait_ends_at:
            self.failure = TransferError(Status.TIMEOUT, f"nobody joined within {self._settings.wait:g} s")
        elif now >= self._hint_at and self._gathered_at == math.inf and not (expected and present):
            self._hint_at = math.inf
            self._explain(present)
        return False

    def _gather(self, present: int, now: float) -> None:
        self._first_join_at = min(self._first_join_at, now) if present else math.inf
        self.joins_awaited_until = self._first_join_at + _OPEN_SECONDS
        parties = len(self._members.by_party)
        if not present:
            self._gathered_at, self._parties = math.inf, 0
        elif parties != self._parties or parties > present:
            self._gathered_at = min(now + _JOIN_PAUSE, self._first_join_at + _LONGEST_GATHERING)
            self._parties = parties

    def _name_the_absent(self, absent: list[str], now: float) -> None:
        self._named_at = now + _NAMING_INTERVAL
        if absent != self._named:
            self._named = absent
            self._outbox.notice("waiting", f"still waiting for {listed(absent)}")

    def _explain(self, present: int) -> None:
        if present:
            count = f"{present} of {self._settings.receivers} receivers have joined"
            self._outbox.notice(
                "waiting",
                f"{count}: --wait starts without the rest, as does Enter if the input is a terminal",
            )
            return
        key = "no --key-file" if self._settings.key is None else "the same --key-file"
        self._outbox.notice(
            "nobody-joined",
            f"nobody has joined: start ncb-recv with the same --group and --port and {key}, "
            "and let that UDP port in on both sides",
        )
