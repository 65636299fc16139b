"""Tells new sequence numbers from repeated ones, in constant memory."""

_SPAN = 8192  # a datagram overtaken by this many counts as lost
_WINDOW = (1 << _SPAN) - 1


class ReplayWindow:
    """A sliding bitmap of the sequence numbers seen, as in IPsec."""

    def __init__(self, newest: int) -> None:
        """Everything up to `newest` counts as seen."""
        self.newest = newest
        self._seen = _WINDOW  # bit i stands for newest - i

    def admit(self, last: int, sequences: int = 1) -> int:
        """Marks `last` - i as seen for each bit i of `sequences`, and says how many of them were new."""
        if last > self.newest:
            self._seen = self._seen << min(last - self.newest, _SPAN) & _WINDOW
            self.newest = last
        fresh = sequences << min(self.newest - last, _SPAN) & (_WINDOW ^ self._seen)
        self._seen |= fresh
        return fresh.bit_count()
