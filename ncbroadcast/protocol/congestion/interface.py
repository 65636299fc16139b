"""What a sender needs of rate control. Rates are in bytes a second on the wire, and times in seconds."""

from collections.abc import Collection
from typing import Protocol

from ncbroadcast.protocol.congestion.path import Path


class RateControl(Protocol):
    """Turns what receivers report about their paths into a sending rate."""

    rate: float  # of each copy
    throughput: float  # the rate that was actually sent
    round: float  # from a change of rate until its effect is measured
    worst: Path | None  # the path to sample most often
    limited_at: float  # when the network, and not this host, last set the rate
    is_policed: bool  # whether the limit shows as loss, and not as a queue

    @property
    def starting(self) -> bool:
        """Whether the first search for the rate is still under way."""

    @property
    def burst_seconds(self) -> float:
        """How much data may leave back to back."""

    def begin(self, paths: Collection[Path], total_bytes: int, now: float, rate: float = ...) -> None:
        """Data is about to flow, at no more than `rate`."""

    def handle_sample(self, path: Path) -> None:
        """A report has added a sample to a path."""

    def update(self, paths: Collection[Path], copies: int, now: float) -> None:
        """Sets the rate for so many copies. `paths` lead to the receivers that may set it."""

    def may_send(self, total_bytes: int) -> bool:
        """Whether more may be sent, after so many bytes."""
