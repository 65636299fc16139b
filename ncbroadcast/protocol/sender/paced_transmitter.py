"""A transmitter that keeps to the rate that its rate control finds."""

from collections.abc import Callable, Collection

from ncbroadcast.protocol.congestion import constants
from ncbroadcast.protocol.congestion.interface import RateControl
from ncbroadcast.protocol.congestion.pacer import Pacer
from ncbroadcast.protocol.congestion.path import Path
from ncbroadcast.protocol.machine import Transmit
from ncbroadcast.protocol.session.destinations import Destinations
from ncbroadcast.protocol.session.transmitter import Transmitter
from ncbroadcast.wire.datagrams import Writer


class PacedTransmitter(Transmitter):
    """Says when data and control messages may leave. `cap`, in bytes a second, covers all the copies."""

    def __init__(
        self,
        writer: Writer,
        destinations: Destinations,
        cap: float,
        new_rate_control: Callable[[float], RateControl],
        now: float,
    ) -> None:
        super().__init__(writer, destinations)
        self.cap, self.pacer, self.rate_control = cap, Pacer(now), new_rate_control(now)
        self._new_rate_control = new_rate_control

    @property
    def rate(self) -> float:
        """Of each copy."""
        return min(self.rate_control.rate, self.cap / len(self.destinations.everyone))

    @property
    def has_window(self) -> bool:
        """Whether little enough is unacknowledged for more data to be sent."""
        return self.rate_control.may_send(self.total_bytes)

    @property
    def control_at(self) -> float:
        """Control messages are paced too, but may follow a burst at once."""
        return self.pacer.ready_at - constants.CATCH_UP_BURSTS * constants.BURST_SECONDS

    def burst_bytes(self, now: float) -> int:
        """How much data may leave now."""
        if not self.has_window:
            self.pacer.handle_stall()
        elif now >= self.pacer.ready_at:
            seconds = self.rate_control.burst_seconds
            # Fine bursts that are overdue would follow at once, so they share a system call.
            seconds = min(seconds + self.pacer.overdue(seconds, now), constants.BURST_SECONDS)
            return max(1, int(min(constants.LARGEST_BURST, self.rate * seconds)))
        return 0

    def restart_rate_control(self, paths: Collection[Path], rate: float, now: float) -> None:
        """The route has changed, so the rate is searched for anew, from `rate` at most."""
        self.rate_control = self._new_rate_control(now)
        self.rate_control.begin(paths, self.total_bytes, now, rate)

    def _account(self, transmit: Transmit, now: float, *, data: bool) -> Transmit:
        burst = self.rate_control.burst_seconds
        self.pacer.record(transmit.datagrams, self.sequence, self.rate, burst, now, data=data)
        return super()._account(transmit, now, data=data)
