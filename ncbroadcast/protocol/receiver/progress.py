"""What a receiver tells its user while a transfer runs: progress, silences, and their likely causes."""

import math

from ncbroadcast.events import Progress
from ncbroadcast.protocol.machine import Outbox
from ncbroadcast.protocol.receiver.assembly import Assembly
from ncbroadcast.protocol.session.contact import SenderContact
from ncbroadcast.protocol.timers import HINT_AFTER, RateMeter, seconds_left
from ncbroadcast.wire.messages import Offer

_ASKING_SECONDS = 1.0  # data is called missing only after we have asked for it this long


class ProgressMonitor:
    """Emits progress events, and each hint once. Nothing here changes the course of a transfer."""

    def __init__(self, contact: SenderContact, offer: Offer, outbox: Outbox, now: float) -> None:
        self._contact, self._offer, self._outbox = contact, offer, outbox
        self._offered_at = self._reported_at = now
        self._starved_since = math.inf  # when we first asked for packets, of which none has come
        self._useful_packets = 0
        self._hinted: set[str] = set()
        self._speed = RateMeter()

    def handle_reported(self, now: float, *, needs_packets: bool) -> None:
        self._reported_at = now
        if needs_packets:
            self._starved_since = min(self._starved_since, now)

    def check_joining(self, now: float) -> None:
        if now - self._offered_at > HINT_AFTER and self._contact.heard_at - self._offered_at > HINT_AFTER / 2:
            host, port = self._contact.address
            self._hint(
                "unheard", f"{host} is heard, but does not hear us: allow UDP from here in to its port {port}"
            )

    def check_receiving(self, assembly: Assembly, now: float) -> None:
        self._contact.check_link(self._offer.sender, self._outbox, now)
        if not self._contact.link_down:
            self._check_data(assembly)
            self._show_progress(assembly, now)

    def _check_data(self, assembly: Assembly) -> None:
        asked_long_enough = self._reported_at > self._starved_since + _ASKING_SECONDS
        if assembly.decoders.useful_packets != self._useful_packets:
            self._useful_packets, self._starved_since = assembly.decoders.useful_packets, math.inf
        elif self._contact.heard_at - self._starved_since > HINT_AFTER and asked_long_enough:
            cure = (
                "something on the way drops large packets: send with a smaller --packet-size, or check MTUs"
            )
            self._hint("no-data", f"announcements arrive but data does not; {cure}")

    def _show_progress(self, assembly: Assembly, now: float) -> None:
        if assembly.decoders.useful_packets:
            stored, size = assembly.store.stored_bytes, self._offer.size
            speed = self._speed.read(stored - assembly.store.zero_bytes, now)  # zeros take no time
            left = seconds_left(stored, size, speed)
            self._outbox.emit(Progress(self._contact.transfer.hex(), stored, size, round(8 * speed), left))

    def _hint(self, kind: str, message: str) -> None:
        if kind not in self._hinted:
            self._hinted.add(kind)
            self._outbox.notice(kind, message)
