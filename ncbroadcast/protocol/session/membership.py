"""What the senders of files and of live streams both do with their receivers: number, challenge and ask."""

import hmac
from itertools import count

from ncbroadcast import limits
from ncbroadcast.protocol.machine import Address
from ncbroadcast.wire.messages import ID_BYTES

MOST_COPIES = 4  # of one question or answer


class Numbers:
    """A number is reused only when all were given out, so that stale polls seldom name a newcomer."""

    def __init__(self) -> None:
        self._taken: set[int] = set()
        self._turn = count()

    @property
    def exhausted(self) -> bool:
        return len(self._taken) == limits.MAX_RECEIVERS

    def take(self) -> int:
        assert not self.exhausted
        candidates = (number % limits.MAX_RECEIVERS for number in self._turn)
        number = next(number for number in candidates if number not in self._taken)
        self._taken.add(number)
        return number

    def release(self, number: int) -> None:
        self._taken.remove(number)


class Cookies:
    """Unicast goes only to an address that has returned the cookie sent there.

    So a forged source address cannot aim the data at a host that never asked for it.
    """

    def __init__(self, secret: bytes) -> None:
        self._secret = secret

    def for_address(self, address: Address) -> bytes:
        return hmac.digest(self._secret, repr(address).encode(), "sha256")[:ID_BYTES]

    def proves(self, cookie: bytes | None, source: Address) -> bool:
        return cookie is not None and hmac.compare_digest(cookie, self.for_address(source))


def copies_for(losses: list[float], likely_missed: float) -> int:
    """How often to send a message over links with these losses, for so few to be likely to miss it."""
    enough = (n for n in range(1, MOST_COPIES) if sum(loss**n for loss in losses) < likely_missed)
    return next(enough, MOST_COPIES)
