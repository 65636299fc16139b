"""A receiver's side of one live stream."""

import math
from collections.abc import Callable

from ncbroadcast import limits
from ncbroadcast.batch import Batch
from ncbroadcast.coding.bits import indices
from ncbroadcast.events import LiveStats
from ncbroadcast.protocol.congestion.pacer import FRAMING_BYTES
from ncbroadcast.protocol.live.receiver.clock import SenderClock
from ncbroadcast.protocol.live.receiver.decoding import LiveDecoders
from ncbroadcast.protocol.live.receiver.playout import Playout
from ncbroadcast.protocol.session.contact import SenderContact
from ncbroadcast.protocol.session.loss_counter import LossCounter
from ncbroadcast.protocol.timers import RateMeter, ReadLag
from ncbroadcast.wire import pieces
from ncbroadcast.wire.datagrams import Packet
from ncbroadcast.wire.messages import Ask, Beat, Data, Health, Needs, Welcome

_LEAST_CLOCK_PERIOD = 1.0  # several beats, and longer than any pause of an access point
_LONGEST_COUNTED_GAP = 4096
_READ_GRACE = 0.25  # of the budget


class LiveStream:
    """One stream that has welcomed us: decodes what is heard, plays it out, and says what is lacking."""

    def __init__(
        self,
        contact: SenderContact,
        welcome: Welcome,
        packet: Packet,
        deliver: Callable[[Batch], bool],
        now: float,
        *,
        ordered: bool,
    ) -> None:
        self.contact, self.welcome = contact, welcome
        self._decoders, self._ordered = LiveDecoders(), ordered
        self.playout = Playout(welcome.start, self._decoders, self._deadline_of, deliver)
        self._data_at = now
        self._heard_bytes = 0
        self._started_at = now
        self._counter = LossCounter(packet.sequence, welcome.answers, now)
        self._gaps = self._repaired = self._overflows = 0
        self._total_delay = self._airtime = 0.0
        self._lag = ReadLag()
        self._longest_wait = 0.0  # of a question on its way here, since the last report of health
        self._clock = SenderClock(welcome.stamp, now, max(_LEAST_CLOCK_PERIOD, 2 * welcome.latency))
        self._beat = welcome.stamp, now
        self._answered = -1, -1  # the stamp and the block of the last question
        self._speed = RateMeter()

    def admit(self, packet: Packet, size: float, arrived: float) -> int:
        """Counts a packet whose datagrams have about that size, and says how many are new."""
        span = min(packet.sequence - self._counter.newest, _LONGEST_COUNTED_GAP)
        if span > 0:  # count the runs of numbers that were passed over
            heard = packet.sequences & (1 << span) - 1 | 1 << span
            self._gaps += (heard & ~(heard >> 1)).bit_count() - 1
        fresh = self._counter.count(packet, arrived)
        self._heard_bytes += round(fresh * (size + FRAMING_BYTES))
        return fresh

    def handle_lag(self, seconds: float) -> None:
        """Datagrams have waited this long in the socket."""
        self._lag.add(seconds)

    def handle_overflow(self, datagrams: int) -> None:
        self._overflows += datagrams

    def handle_data(self, data: Data, arrived: float, now: float) -> None:
        if data.packets > limits.MAX_LIVE_PACKETS or data.packet_size > limits.MAX_PACKET_SIZE:
            return
        first, self._data_at = self._unwrap(data.block), now
        heard, repaired = self._decoders.feed(first, data)
        # What reached this host in time is not dropped for having been read a little late.
        oldest = self.welcome.latency + min(now - arrived, _READ_GRACE * self.welcome.latency)
        in_time = self._discard_late(first, heard | repaired, oldest, now)
        if repaired := repaired & in_time:
            ages = [self._age(first, index, now) for index in (_lowest(repaired), repaired.bit_length() - 1)]
            self._repaired += repaired.bit_count()
            self._total_delay += repaired.bit_count() * sum(ages) / 2
        if heard:
            self._clock.handle_stamp(self._stamp(first, heard.bit_length() - 1), arrived)
        if not self._ordered:
            self.playout.pass_on_at_once(first, in_time)
        self.playout.release()  # deadlines wait: what fills a gap may be later in the same read

    def handle_beat(self, beat: Beat, arrived: float) -> None:
        self._clock.handle_stamp(beat.stamp, arrived)
        self._beat, self._airtime = (beat.stamp, arrived), beat.airtime / 1000
        self.playout.settle(self._unwrap(beat.floor[0]), beat.floor[1])

    def answer(self, ask: Ask, sequence: int, arrived: float) -> list[Needs]:
        """Copies of the answer, unless the question is for others or is itself a copy."""
        if sequence == self._counter.newest:  # one that was overtaken says nothing about the rest
            waited = min(self.welcome.latency, self._clock.age(ask.stamp, arrived))
            self._longest_wait = max(self._longest_wait, waited)
        question = ask.stamp, ask.block
        if not ask.receivers >> self.welcome.number & 1 or question == self._answered:
            return []
        self._answered, first = question, self._unwrap(ask.block)
        wants, missing = self._decoders.wants(first, ask.packets)
        too_late = first + missing.bit_length() <= self.playout.cursor
        return [Needs(ask.stamp, ask.block, 0 if too_late else wants)] * ask.copies

    def health(self, now: float) -> Health:
        longest_wait, self._longest_wait = self._longest_wait, 0.0
        return Health(
            stamp=self._beat[0],
            held=now - self._beat[1],
            seen=self._counter.newest,
            heard=self._counter.heard,
            heard_bytes=self._heard_bytes,
            gaps=self._gaps,
            passed=self.playout.passed,
            missed=self.playout.missed,
            repaired=self._repaired,
            repair_delay=self._total_delay / max(1, self._repaired),
            lag=self._lag.seconds,
            cookie=self.contact.unicast_cookie(now),
            longest_wait=longest_wait,
            overflows=self._overflows,
        )

    def stats(self, now: float, *, ended: bool) -> LiveStats:
        playout = self.playout
        if ended:
            playout.release(math.inf)
        return LiveStats(
            transfer=self.contact.transfer.hex(),
            ended=ended,
            seconds=round(now - self._started_at, 3),
            datagrams=playout.passed,
            missed=playout.missed,
            bytes=playout.bytes,
            bits_per_second=round(8 * self._speed.read(playout.bytes, now)),
            loss_before=round(self._counter.loss, 4),
            loss_after=round(playout.missed / max(1, playout.missed + playout.passed), 6),
            airtime=self._airtime,
            repaired=self._repaired,
            repair_delay=round(self._total_delay / max(1, self._repaired), 6),
        )

    def _discard_late(self, first: int, packets: int, oldest: float, now: float) -> int:
        """Gives the rest. Stamps rise through a block, so the first that is in time ends the search."""
        for index in indices(packets):
            if self._age(first, index, now) <= oldest:
                break
            self.playout.discard(first + index)
            packets ^= 1 << index
        return packets

    def _stamp(self, first: int, index: int) -> int:
        return pieces.stamp_in(self._decoders.packets(first, index, 1)[0])

    def _age(self, first: int, index: int, now: float) -> float:
        return max(0.0, self._clock.age(self._stamp(first, index), now))

    def _deadline_of(self, stamp: int) -> float:
        return self._data_at + self.welcome.latency - max(0.0, self._clock.age(stamp, self._data_at))

    def _unwrap(self, number: int) -> int:
        return self.playout.cursor + pieces.difference(number, self.playout.cursor)


def _lowest(packets: int) -> int:
    return (packets & -packets).bit_length() - 1
