"""Chooses the sizes of packets and blocks."""

from typing import NamedTuple

from ncbroadcast import limits
from ncbroadcast.api.checks import require_between
from ncbroadcast.api.scheme_policy import policy_for
from ncbroadcast.coding import Scheme
from ncbroadcast.net.channels import Channel
from ncbroadcast.protocol.settings import BLOCK_PACKETS
from ncbroadcast.wire.datagrams import overhead

_CROWD_BLOCK_PACKETS = 512  # halves the cost of decoding
_JUMBO_BLOCK_PACKETS = 256  # so that enough blocks fit the window, and one can be cut into usual packets
_JUMBO_BYTES = 3000
_CROWD = 16  # from about this many receivers, repairs are RLNC rather than XOR
_ROW_ALIGNMENT = 16  # SIMD kernels like whole vectors


class Geometry(NamedTuple):
    packet_size: int
    block_packets: int
    set_bytes: int | None  # the room for a coded packet's members, if less than any set would need


def choose_geometry(
    channel: Channel,
    scheme: Scheme,
    receivers: int | None,
    packet_size: int | None,
    block_packets: int | None,
    *,
    sealed: bool,
) -> Geometry:
    """Checks the sizes that were given, and picks the others to fit the channel's MTU."""
    most = scheme.max_packets or limits.MAX_BLOCK_PACKETS
    require_between("--block-packets", block_packets, 1, most, "in this scheme" if scheme.max_packets else "")
    set_bytes = policy_for(scheme, receivers).set_bytes
    if block_packets is None:
        jumbo = max(packet_size or 0, channel.usual_datagram) >= _JUMBO_BYTES
        usual = _CROWD_BLOCK_PACKETS if (receivers or 0) >= _CROWD else BLOCK_PACKETS
        block_packets = min(most, _JUMBO_BLOCK_PACKETS if jumbo else usual)
        # A large packet leaves less room for the bitmap of a block's members.
        while (
            packet_size
            and block_packets > 64
            and packet_size + overhead(block_packets, set_bytes, sealed=sealed) > channel.largest_datagram
        ):
            block_packets //= 2
    headers = overhead(block_packets, set_bytes, sealed=sealed)
    if packet_size is None:
        packet_size = (channel.usual_datagram - headers) // _ROW_ALIGNMENT * _ROW_ALIGNMENT
    largest = min(limits.MAX_PACKET_SIZE, channel.largest_datagram - headers)
    unit = f"bytes at the MTU of {channel.interface.name}"
    require_between("--packet-size", packet_size, limits.MIN_PACKET_SIZE, largest, unit)
    return Geometry(packet_size, block_packets, set_bytes)
