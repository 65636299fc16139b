"""Rate control for --fixed-rate."""

import math
from collections.abc import Collection

from ncbroadcast.protocol.congestion.constants import FINE_BURST_SECONDS, MIN_SAMPLE_SECONDS
from ncbroadcast.protocol.congestion.path import Path
from ncbroadcast.protocol.congestion.survey import PathSurvey
from ncbroadcast.protocol.machine import Trace


class FixedRate:
    """Keeps to one rate. It still measures the paths, since the sender's timers follow them."""

    starting = True  # the network's own limit is never found
    burst_seconds = FINE_BURST_SECONDS  # nor is the depth of its buffers
    worst: Path | None = None
    limited_at = -math.inf
    is_policed = False

    def __init__(self, rate: float, survey: PathSurvey, trace: Trace | None) -> None:
        self.rate, self._survey, self._trace = rate, survey, trace
        self.throughput = 0.0
        self.round = MIN_SAMPLE_SECONDS

    def begin(self, paths: Collection[Path], total_bytes: int, now: float, rate: float = math.inf) -> None:
        """There is no search to start."""

    def handle_sample(self, path: Path) -> None:
        self._survey.handle_sample(path)

    def update(self, paths: Collection[Path], copies: int, now: float) -> None:
        if fresh := self._survey.update(paths, self.rate, copies, now, starting=True, shallow=False):
            self.round = self._survey.round
            self.throughput = fresh.sample.send_rate
            if self._trace:
                decision = {"phase": "fixed", "reason": "fixed", "rate": 8 * self.rate, "copies": copies}
                self._trace(now, decision | {"ceiling": None} | fresh.trace_fields())

    def may_send(self, total_bytes: int) -> bool:
        return True
