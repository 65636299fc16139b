"""What `send` and `receive` tell their callers. `--json` prints the same events, field for field.

Names, titles and reasons may come from a peer: treat them as untrusted text.
"""

from dataclasses import dataclass, field
from typing import ClassVar

from ncbroadcast.errors import Status


@dataclass(frozen=True)
class Listening:
    """The sockets are open."""

    event: ClassVar[str] = "listening"
    group: str
    port: int
    interface: str
    address: str
    kernel: str
    sealed: bool


@dataclass(frozen=True)
class Notice:
    """Something a person should know. `kind` is stable; the wording of `message` is not."""

    event: ClassVar[str] = "notice"
    kind: str
    message: str


@dataclass(frozen=True)
class Peer:
    """One receiver as the sender sees it. `status` is a state at first, and then an outcome."""

    event: ClassVar[str] = "receiver"
    name: str
    address: str
    status: str
    reason: str
    bytes: int
    loss: float
    unicast: bool
    expected: bool = True  # False for one that `expect` does not name
    version: str = ""  # of its ncbroadcast; empty if it has not joined


@dataclass(frozen=True)
class Started:
    """A transfer has begun. `size` is None for a stream."""

    event: ClassVar[str] = "started"
    transfer: str
    sender: str
    title: str
    size: int | None


@dataclass(frozen=True)
class Progress:
    """At the sender, `bytes` is what the slowest receiver holds. At a receiver, `receivers` is empty."""

    event: ClassVar[str] = "progress"
    transfer: str
    bytes: int
    size: int | None
    bits_per_second: float
    seconds_left: float | None
    receivers: tuple[Peer, ...] = ()


@dataclass(frozen=True)
class Changes:
    """Paths to which the same happened, or in a dry run would, at receivers that agree in everything.

    `action` is created, updated, deleted, adjusted or kept. The last two are about `attributes` alone,
    and with updated they are those that change besides the content and the time.
    """

    event: ClassVar[str] = "changes"
    receivers: tuple[str, ...]
    dry_run: bool
    action: str
    attributes: tuple[str, ...]
    paths: tuple[str, ...]


@dataclass(frozen=True)
class ChangeCounts:
    """How many paths each action has, at receivers that agree in everything."""

    receivers: tuple[str, ...]
    counts: dict[str, int]


@dataclass(frozen=True)
class Bottleneck:
    """Something that set the pace for a share of the time. `receiver` is empty unless one stands out.

    `cause` is network, rate, source or sender-cpu, or receiver-link, -disk, -cpu or -silent.
    """

    cause: str
    receiver: str
    share: float


@dataclass(frozen=True)
class Summary:
    """The sender's last event. `fewest_packets` is what the lossiest receiver alone would have cost."""

    event: ClassVar[str] = "summary"
    ok: bool
    reason: str
    bytes: int
    seconds: float
    systematic_packets: int
    coded_packets: int
    fewest_packets: int
    wire_bytes: int
    receivers: tuple[Peer, ...]
    dropped: dict[str, int]
    saved: dict[str, int] = field(default_factory=dict)  # bytes not sent: as zeros, reused, or by compression
    up_to_date: bool = False  # whether every receiver had it all already
    dry_run: bool = False
    quick: bool = False  # whether files with the right size and time were trusted, and not read
    changes: tuple[ChangeCounts, ...] = ()
    bottlenecks: tuple[Bottleneck, ...] = ()  # largest first


@dataclass(frozen=True)
class Received:
    """A receiver's last event about one transfer. `paths` are its top-level files and folders."""

    event: ClassVar[str] = "received"
    transfer: str
    sender: str
    title: str
    status: str
    reason: str
    paths: tuple[str, ...]
    bytes: int
    seconds: float
    loss: float
    dropped: dict[str, int]
    saved: dict[str, int] = field(default_factory=dict)  # bytes not received: as zeros, or reused
    up_to_date: bool = False

    @property
    def ok(self) -> bool:
        return self.status == Status.VERIFIED


@dataclass(frozen=True)
class LivePeer:
    """One receiver of a live stream, as it last reported."""

    name: str
    address: str
    status: str
    datagrams: int
    missed: int
    loss_before: float
    loss_after: float
    repaired: int
    repair_delay: float
    version: str = ""


@dataclass(frozen=True)
class LiveStats:
    """A live stream so far. At the sender, losses are the worst receiver's, and `missed` were not sent."""

    event: ClassVar[str] = "live"
    transfer: str
    ended: bool
    seconds: float
    datagrams: int
    missed: int
    bytes: int
    bits_per_second: float
    loss_before: float
    loss_after: float
    airtime: float
    repaired: int  # packets
    repair_delay: float  # their mean, in seconds, beyond that of a packet that is not lost
    receivers: tuple[LivePeer, ...] = ()


Event = Listening | Notice | Peer | Started | Progress | Changes | Summary | Received | LiveStats
