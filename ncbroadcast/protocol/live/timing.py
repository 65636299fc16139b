"""How the latency budget is divided between filling a block and repairing it."""

from collections import deque

_SAMPLES, _HIGH = 200, 0.95  # a round must usually wait for its slowest answer
_SHORTEST_ROUND = 0.004  # timers and schedulers are not finer than this
_MARGIN = 0.02  # of the budget: for encoding and decoding
_LONGEST_FILL = 0.5  # seconds, whatever the budget: longer blocks would save little
_SHORTEST_FILL, _UNASKED_FILL, _CAPPED_FILL = 0.2, 0.9, 0.5  # of the budget
# Rounds of feedback to leave time for, and the share of the budget that they may take. A scheme that is
# sent as planned does not allow for loss, and so takes more.
_HEDGED_ROUNDS, _PLANNED_ROUNDS = (4, 0.35), (8, 0.6)


class Timing:
    """A long block needs the least repair for its length, and each further round wastes less of it."""

    def __init__(self, latency: float, *, hedged: bool) -> None:
        self.latency = latency
        self.round = _SHORTEST_ROUND  # from a question to nearly all of its answers
        self.usable = latency  # after a datagram came, the time in which a repair may still leave
        self.fill = _SHORTEST_FILL * latency  # for which a block takes new datagrams
        self._rounds, self._share = _HEDGED_ROUNDS if hedged else _PLANNED_ROUNDS
        self._responses: deque[float] = deque(maxlen=_SAMPLES)
        self._jitters: deque[float] = deque(maxlen=_SAMPLES)

    def handle_response(self, seconds: float) -> None:
        self._responses.append(seconds)

    def handle_jitter(self, seconds: float) -> None:
        """A round trip was this much longer than its least. A repair may be held up as long."""
        self._jitters.append(seconds)

    def update(self, longest_round_trip: float | None, *, capped: bool) -> None:
        """`longest_round_trip` is among those that are asked, if any are."""
        latency = self.latency
        self.round = min(latency, max(_SHORTEST_ROUND, longest_round_trip or 0.0, _high(self._responses)))
        self.usable = max(latency / 2, (1 - _MARGIN) * latency - _high(self._jitters))
        if longest_round_trip is None:
            fill = _UNASKED_FILL * self.usable
        else:
            rounds = min(self._rounds, max(1, int(self._share * latency / self.round)))
            fill = self.usable - rounds * self.round
        longest = min(_LONGEST_FILL, latency * (_CAPPED_FILL if capped else 1))
        self.fill = min(longest, max(_SHORTEST_FILL * latency, fill))


def _high(samples: deque[float]) -> float:
    return sorted(samples)[int(_HIGH * len(samples))] if samples else 0.0
