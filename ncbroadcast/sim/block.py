"""One block in the paper's slotted model: the systematic phase, then rounds of repair."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from ncbroadcast.coding import Coding, Mix, Scheme, mask_of
from ncbroadcast.coding.model import ModelReceiver
from ncbroadcast.errors import UsageError

Heard = Callable[[int, int], bool]
"""Whether a receiver gets the packet sent in a slot. Both count from 0."""

IDLE_ROUNDS = 100
"""A scheme that offers nothing useful for this many rounds on end is taken to be stuck."""


@dataclass(frozen=True)
class Outcome:
    transmissions: int
    """Coded packets sent: the paper's U."""
    delay: float
    """The mean coded slot, from 1, in which a wanted packet is decoded: the paper's D. 0 if none is."""
    rounds: int
    """How often the sender needed feedback to plan."""
    mixes: tuple[Mix, ...]
    """What it sent, in order."""


def run_block(
    scheme: Scheme | str, packets: int, receivers: int, heard: Heard, packet_size: int | None = None
) -> Outcome:
    """Sends a block. Slots 0 to `packets` - 1 are systematic, and each mix then takes `count` more."""
    wants = [mask_of(k for k in range(packets) if not heard(n, k)) for n in range(receivers)]
    return repair(scheme, packets, wants, heard, packet_size)


def repair(
    scheme: Scheme | str,
    packets: int,
    wants: Sequence[int],
    heard: Heard | None = None,
    packet_size: int | None = None,
) -> Outcome:
    """Runs the coded phase from given Wants sets. Without `heard`, it loses nothing.

    A round is always sent whole, since the sender learns nothing until it ends.
    """
    plan = (Coding(scheme) if isinstance(scheme, str) else scheme).plan(packets, packet_size)
    waiting = [(n, ModelReceiver(want)) for n, want in enumerate(wants) if want]
    mixes = []
    sent = total_delay = rounds = idle_rounds = 0
    while waiting:
        rounds += 1
        idle_rounds += 1
        if idle_rounds > IDLE_ROUNDS:
            raise UsageError(f"the scheme is stuck: {IDLE_ROUNDS} rounds held nothing that a receiver needs")
        for mix in plan.next_round([receiver.wants for _, receiver in waiting]):
            mixes.append(mix)
            members = mix.members
            for _ in range(mix.count):
                slot = packets + sent
                sent += 1
                for n, receiver in waiting:
                    if members & receiver.undecoded:
                        idle_rounds = 0
                        if heard is None or heard(n, slot):
                            total_delay += sent * receiver.hear(members).bit_count()
        waiting = [(n, receiver) for n, receiver in waiting if receiver.wants]
    return Outcome(sent, total_delay / max(1, sum(map(int.bit_count, wants))), rounds, tuple(mixes))
