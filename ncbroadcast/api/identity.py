"""Who a receiver says it is. Nothing is stored, since a disk may be cloned, shared or about to be wiped."""

import hashlib
import os
from contextlib import ExitStack
from functools import cache

from ncbroadcast.net.interfaces import Interface
from ncbroadcast.platform.processes import try_host_lock
from ncbroadcast.wire.messages import ID_BYTES

_MOST_ALIKE = 1024


def claim_identity(name: str, destination: str, stack: ExitStack) -> bytes:
    """An ID that survives a restart. Receivers running on one host with the same options get one each."""
    for number in range(_MOST_ALIKE):
        identity = _digest(name, destination, str(number)) if number else _digest(name, destination)
        if lock := try_host_lock(f"ncbroadcast/receiver/{identity.hex()}"):
            stack.enter_context(lock)
            return identity
    return os.urandom(ID_BYTES)


@cache
def address_digests(interface: Interface) -> tuple[bytes, bytes]:
    """Of the hardware and IP addresses. They tell apart hosts that were cloned with the same name."""
    return _digest(interface.hardware or interface.address), _digest(interface.address)


def _digest(*parts: str) -> bytes:
    return hashlib.sha256(os.fsencode("\0".join(parts))).digest()[:ID_BYTES]
