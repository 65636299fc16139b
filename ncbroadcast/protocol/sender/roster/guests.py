"""Guests: receivers that join although the user has named others. They must not hold those up."""

from collections.abc import Iterable

from ncbroadcast.protocol.sender.roster.member import Member
from ncbroadcast.wire.capabilities import Capability

GRACE = 0.5  # seconds for guests to finish too, once the required receivers have
_LEAST_DELIVERY, _EVIDENCE = 0.75, 200  # as a share of the worst among the required; in datagrams


def required(members: Iterable[Member]) -> list[Member]:
    return [member for member in members if not member.guest]


def required_or_all(members: list[Member]) -> list[Member]:
    """Guests are considered only when nobody else is."""
    return required(members) or members


def is_too_costly(member: Member) -> bool:
    """A guest of version 0.1.0 would undo every saving, so it gets only what is sent in full anyway."""
    return member.guest and not member.can(Capability.FORMS)


def has_fallen_behind(guest: Member, worst_required_delivery: float, full_backlog: int) -> bool:
    """A guest that has once cost more than the required receivers is left until they want nothing."""
    recent = guest.path.loss.recent
    lossier = recent.sent >= _EVIDENCE and recent.delivery < _LEAST_DELIVERY * worst_required_delivery
    return guest.lagging or lossier or guest.report.backlog > full_backlog
