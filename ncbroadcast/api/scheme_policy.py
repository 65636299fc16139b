"""What a sender adds to a scheme: `auto` is tuned for speed, and the others are kept fit for study."""

from typing import NamedTuple

from ncbroadcast.coding import Coding, Scheme
from ncbroadcast.wire import index_set

_FEW_RECEIVERS = 10  # an XOR has at most a member for each receiver, and a list of this many is short


class SchemePolicy(NamedTuple):
    scheme: Scheme  # for files
    proactive_repair: bool  # whether a round may be longer than the scheme planned
    set_bytes: int | None  # the room for a coded packet's members, if headers are kept short
    live_scheme: Scheme | None  # None: RLNC, in rounds that allow for their own loss


def policy_for(coding: Scheme | None, receivers: int | None = None) -> SchemePolicy:
    """A default that is typed out never changes it. With `-g`, `auto` has already become `subgen`."""
    scheme = coding or Coding()
    if not (isinstance(scheme, Coding) and scheme.scheme == "auto"):
        return SchemePolicy(scheme, proactive_repair=False, set_bytes=None, live_scheme=scheme)
    asks_for_partition = scheme.partition == "direct" or scheme.merge is False  # which RLNC would ignore
    few = receivers is not None and receivers <= _FEW_RECEIVERS
    set_bytes = index_set.longest_list(_FEW_RECEIVERS) if few else None
    return SchemePolicy(
        scheme, proactive_repair=True, set_bytes=set_bytes, live_scheme=scheme if asks_for_partition else None
    )
