"""How fast to send: a model of each path, the rate controls that read them, and the pacer."""

from ncbroadcast.protocol.congestion.adaptive import AdaptiveRate
from ncbroadcast.protocol.congestion.fixed import FixedRate
from ncbroadcast.protocol.congestion.interface import RateControl
from ncbroadcast.protocol.congestion.survey import PathSurvey
from ncbroadcast.protocol.machine import Trace


def new_rate_control(
    cap: float, now: float, *, fixed: bool, leaves_behind: bool, trace: Trace | None
) -> RateControl:
    """`leaves_behind` lets it ignore a path that is far slower than most."""
    survey = PathSurvey(leaves_behind=leaves_behind)
    return FixedRate(cap, survey, trace) if fixed else AdaptiveRate(cap, survey, now, trace)
