"""How the latency budget is divided between filling a block and repairing it."""

from collections import deque
from typing import NamedTuple

_SAMPLES, _MEMORY = 200, 1.0  # quantiles are over at most so many samples and seconds
_HIGH = 0.95  # the quantile to plan for: a round must usually wait for its slowest answer
_SHORTEST_ROUND = 0.004  # timers and schedulers are not finer than this
_MARGIN = 0.02  # of the budget: for encoding and decoding
_LONGEST_FILL = 0.5  # seconds, whatever the budget: longer blocks would save little
_SHORTEST_FILL = 0.2  # of the budget
_FEC_ONLY_FILL = 0.9  # of the usable time, when no receiver is asked for feedback
_CAPPED_FILL = 0.5  # of the budget, when a rate cap spaces out the repairs
_USUAL_LAG = 0.0005  # how long an idle host leaves a datagram in its socket
_GATHER_PER_LAG, _LONGEST_GATHER = 20, 0.3  # the latter is a share of the budget


class _RoundBudget(NamedTuple):
    most: int  # to leave time for
    share: float  # of the budget that they may take
    longest: float  # as a share of it: with slower answers, plain FEC on a longer block costs less


_PROACTIVE = _RoundBudget(4, 0.35, 0.2)
_PLANNED = _RoundBudget(8, 0.6, 0.6)  # rounds that do not allow for loss need more of them


class RecentSamples:
    """Samples of the last second, so that one bad moment is soon forgotten."""

    def __init__(self) -> None:
        self._samples: deque[tuple[float, float]] = deque(maxlen=_SAMPLES)

    def add(self, seconds: float, now: float) -> None:
        self._samples.append((seconds, now))

    def quantile(self, share: float, now: float) -> float:
        recent = sorted(seconds for seconds, time in self._samples if time > now - _MEMORY)
        return recent[int(share * len(recent))] if recent else 0.0


class Timing:
    """Sets how long a block fills. Longer blocks need less repair, but leave time for fewer rounds."""

    def __init__(self, latency: float, *, proactive: bool) -> None:
        self.latency = latency
        self.round = _SHORTEST_ROUND  # from a question to nearly all of its answers
        self.usable = latency  # after a datagram came, the time in which a repair may still leave
        self.fill = _SHORTEST_FILL * latency  # for which a block takes new datagrams
        self.gather = 0.0  # for which new packets wait to leave together
        self._rounds = _PROACTIVE if proactive else _PLANNED
        self.askable = self._rounds.longest * latency  # a receiver with a shorter round trip is asked
        self.responses = RecentSamples()  # from a question to each answer
        self.jitters = RecentSamples()  # how far round trips were above their least; a repair may be as late
        self.waits = RecentSamples()  # how late the ends of rounds have been, as each receiver saw it

    def update(self, longest_round_trip: float | None, lag: float, now: float, *, capped: bool) -> None:
        """`longest_round_trip` is among those that are asked, if any are. `lag` is the typical host's."""
        latency = self.latency
        # Waking costs a host more than a packet does, so hosts that fall behind are woken less often.
        self.gather = min(_LONGEST_GATHER * latency, _GATHER_PER_LAG * max(0.0, lag - _USUAL_LAG))
        self.round = min(
            latency, max(_SHORTEST_ROUND, longest_round_trip or 0.0, self.responses.quantile(_HIGH, now))
        )
        slowest = self._rounds.longest * latency
        self.askable = slowest if self.responses.quantile(0.5, now) < slowest else 0.0
        delay = max(self.jitters.quantile(_HIGH, now), self.waits.quantile(_HIGH, now))
        self.usable = max(latency / 3, (1 - _MARGIN) * latency - delay)
        if longest_round_trip is None:
            fill = _FEC_ONLY_FILL * self.usable
        else:
            rounds = min(self._rounds.most, max(1, int(self._rounds.share * latency / self.round)))
            fill = self.usable - rounds * self.round
        longest = min(_LONGEST_FILL, latency * (_CAPPED_FILL if capped else 1))
        self.fill = min(longest, max(_SHORTEST_FILL * latency, fill))
