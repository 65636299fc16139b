"""The digests that a trusted key has signed, for blocks that are not stored yet."""

from ncbroadcast import limits
from ncbroadcast.ranges import Ranges
from ncbroadcast.wire.messages import DIGEST_BYTES, Digests


class SignedDigests(dict[int, bytes]):
    """Past the limit the oldest are dropped, and asked for again if they are needed."""

    def add(self, message: Digests, unstored: Ranges) -> None:
        for index, at in enumerate(range(0, len(message.digests), DIGEST_BYTES), message.first):
            if index in unstored:
                self[index] = message.digests[at : at + DIGEST_BYTES]
        while len(self) > limits.MAX_SIGNED_DIGESTS:
            del self[next(iter(self))]
