"""How fast to send: a model of each path, the rate controls that read them, and the pacer."""

from ncbroadcast.protocol.congestion.adaptive import Controller
from ncbroadcast.protocol.congestion.interface import RateControl, Trace


def new_rate_control(
    cap: float, now: float, *, fixed: bool, leaves_behind: bool, trace: Trace | None
) -> RateControl:
    """`leaves_behind` lets it ignore a path that is far slower than most."""
    return Controller(cap, now, fixed=fixed, leaves_behind=leaves_behind)
