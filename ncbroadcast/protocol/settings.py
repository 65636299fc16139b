"""What each state machine is told by its user."""

from collections.abc import Callable
from typing import NamedTuple

from ncbroadcast import __version__
from ncbroadcast.coding import Scheme
from ncbroadcast.errors import Status, TransferError
from ncbroadcast.protocol.machine import Address, Trace
from ncbroadcast.wire.block.blocks import Layout
from ncbroadcast.wire.block.widths import widest_within
from ncbroadcast.wire.capabilities import ALL, Capability, capabilities_of
from ncbroadcast.wire.datagrams import overhead
from ncbroadcast.wire.messages import Offer

BLOCK_PACKETS = 1024  # within 2% of the fewest packets possible, at a decoding cost that stays small
DEFAULT_LATENCY = 0.12  # as SRT's
DEFAULT_TIMEOUT = 90.0  # outlasts a minute's freeze


class SenderSettings(NamedTuple):
    name: str
    scheme: Scheme
    packet_size: int
    block_packets: int
    receivers: int | None = None
    wait: float | None = None
    timeout: float = DEFAULT_TIMEOUT
    rate: float | None = None  # bit/s
    fixed_rate: bool = False  # whether `rate` is kept to, and not only a cap
    key: bytes | None = None
    proactive_repair: bool = False  # whether a round may be longer than its scheme planned
    set_bytes: int | None = None  # the room for a coded packet's members, if it is limited
    compress: bool = True
    expect: tuple[str, ...] = ()  # the names of the receivers that count; with none, all do
    signing_key: bytes | None = None
    quick: bool = False
    dry_run: bool = False
    mirror_option: str = ""  # one that was given and that older receivers cannot honour, as it is typed
    threads: int = 1  # that work on jobs side by side
    cpu_clock: Callable[[], float] = float  # seconds that the calling thread has run
    trace: Trace | None = None

    @property
    def allows_skipping(self) -> bool:
        """Whether receivers may skip blocks. Those may never be read, so there may be no fingerprint."""
        return self.quick or self.dry_run

    @property
    def sends_digests(self) -> bool:
        """Whether each block's digest is sent beside it, to be signed or to stand in for the fingerprint."""
        return self.allows_skipping or self.signing_key is not None


class LiveSettings(NamedTuple):
    name: str
    title: str
    latency: float
    packet_size: int
    block_packets: int  # at most
    scheme: Scheme | None = None  # None: RLNC, in rounds that allow for their own loss
    rate: float | None = None  # bit/s
    fixed_rate: bool = False
    key: bytes | None = None
    trace: Trace | None = None


class ReceiverSettings(NamedTuple):
    name: str
    identity: bytes  # the same again if this receiver is restarted
    largest_datagram: int
    once: bool = False
    timeout: float | None = None  # None: the sender's
    max_size: int | None = None
    sender: Address | None = None
    key: bytes | None = None
    address_digests: tuple[bytes | None, bytes | None] = (None, None)  # a join's `hardware` and `place`
    capabilities: Capability = ALL  # fewer only to stand in for an older release
    version: str = __version__
    wait: float | None = None  # for the first transfer or stream
    unordered: bool = False
    trust: tuple[bytes, ...] = ()  # public keys; with any, only what one of them has signed is taken
    hooked: bool = False  # whether the user acts on each verified copy, and says how that went

    def width_for(self, layout: Layout, offer: Offer) -> int | None:
        """The widest packets that fit here, of those that the sender can make."""
        width = widest_within(self.largest_datagram, layout, offer.set_bytes, sealed=self.key is not None)
        return None if width and Capability.FORMS not in capabilities_of(offer) else width

    def objection_to(self, layout: Layout, offer: Offer) -> TransferError | None:
        """Why this receiver cannot take a transfer, if it cannot."""
        if reason := layout.objection():
            return TransferError(Status.TOO_LARGE, reason)
        if self.max_size is not None and (layout.size or 0) > self.max_size:
            reason = f"{layout.size:,} bytes is over --max-size, {self.max_size:,}"
            return TransferError(Status.TOO_LARGE, reason)
        if self.width_for(layout, offer) is None:
            # The next send may choose longer headers than this one.
            headers = overhead(max(layout.block_packets, BLOCK_PACKETS), sealed=self.key is not None)
            reason = (
                f"the receiver's MTU is too small: send with --packet-size {self.largest_datagram - headers}"
            )
            return TransferError(Status.MTU, reason)
        return None
