"""One block's coded packets, made a little before the link needs them."""

from collections import deque
from functools import partial
from itertools import groupby

from ncbroadcast.batch import Batch
from ncbroadcast.coding import Mix
from ncbroadcast.coding.batches import Recipe
from ncbroadcast.protocol.machine import Job, Outbox
from ncbroadcast.protocol.session.mix_queue import MixQueue, encode_parts, packets_in
from ncbroadcast.wire.messages import Mixes, Part, Sources

_JOB_PACKETS = 128
_PACKETS_AHEAD = 256  # at most, made or being made
_WORTH_A_JOB = 8 << 20  # bytes to multiply: fewer take less time than handing them to a thread
_LANE = b"repair"


class Repairs:
    """Encodes planned mixes, in jobs unless they are few, and hands them out in order."""

    def __init__(self, block: bytearray, packet_size: int, outbox: Outbox) -> None:
        self.packets = 0  # left to send, whether made or not
        self._block, self._packet_size, self._outbox = block, packet_size, outbox
        self._planned = MixQueue(first_seed=1)
        self._made: deque[Part] = deque()
        self._jobs = 0

    @property
    def ready(self) -> bool:
        return bool(self._made)

    def extend(self, mixes: list[Mix]) -> None:
        self._planned.extend(mixes)
        self.packets += sum(mix.count for mix in mixes)
        self._make_ahead()

    def take(self, budget: int) -> list[Part]:
        parts: list[Part] = []
        while self._made and budget:
            part = self._made.popleft()
            if isinstance(part, Mixes) and len(part.payloads) > budget:
                members, seeds, payloads = part
                part = Mixes(members, seeds[: 2 * budget], payloads[:budget])
                self._made.appendleft(Mixes(members, seeds[2 * budget :], payloads[budget:]))
            parts.append(part)
            budget -= len(part.payloads)
            self.packets -= len(part.payloads)
        self._make_ahead()
        return parts

    def _make_ahead(self) -> None:
        while self._planned.packets and self.packets - self._planned.packets + _JOB_PACKETS <= _PACKETS_AHEAD:
            recipes = self._planned.take(_JOB_PACKETS)
            terms = sum([recipe[0].bit_count() * packets_in(recipe) for recipe in recipes])
            if self._jobs or terms * self._packet_size >= _WORTH_A_JOB:
                self._jobs += 1
                self._outbox.submit(Job.parallel(partial(self._make, recipes), self._handle_made, _LANE))
            else:
                self._made += self._make(recipes)

    def _handle_made(self, parts: list[Part]) -> None:
        self._jobs -= 1
        self._made += parts

    def _make(self, recipes: list[Recipe]) -> list[Part]:
        """A mix of one packet is sent as that packet."""
        parts: list[Part] = []
        rows = Batch.rows(self._block, self._packet_size)
        for coded, run in groupby(recipes, key=lambda recipe: recipe[0].bit_count() > 1):
            if coded:
                parts += encode_parts(self._block, self._packet_size, list(run))
                continue
            for recipe in run:
                stop = recipe[0].bit_length()
                parts += [Sources(recipe[0], rows[stop - 1 : stop])] * packets_in(recipe)
        return parts
