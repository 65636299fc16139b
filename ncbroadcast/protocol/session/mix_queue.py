"""The coded packets that a round of repair has yet to send."""

from collections import deque

from ncbroadcast.bit_sets import numbers_from
from ncbroadcast.coding import Mix
from ncbroadcast.coding.batches import Recipe, encode
from ncbroadcast.wire.messages import Mixes, Part


class MixQueue:
    """Hands out one block's planned mixes a burst at a time, each packet with a seed of its own."""

    def __init__(self, first_seed: int) -> None:
        self.packets = 0  # left to send
        self._mixes: deque[Mix] = deque()
        self._seed = first_seed

    def extend(self, mixes: list[Mix]) -> None:
        self._mixes += mixes
        self.packets += sum(mix.count for mix in mixes)

    def take(self, budget: int) -> list[Recipe]:
        recipes: list[Recipe] = []
        while self._mixes and budget:
            mix = self._mixes.popleft()
            count = min(mix.count, budget)
            if count < mix.count:
                self._mixes.appendleft(Mix(mix.members, mix.count - count))
            if mix.xor:
                recipes += [(mix.members, b"")] * count
            elif count:
                recipes.append((mix.members, numbers_from(self._seed, count)))
            self._seed += count
            self.packets -= count
            budget -= count
        return recipes


def packets_in(recipe: Recipe) -> int:
    return len(recipe[1]) // 2 or 1


def encode_parts(block: bytearray, packet_size: int, recipes: list[Recipe]) -> list[Part]:
    payloads = encode(block, packet_size, recipes)
    parts: list[Part] = []
    done = 0
    for recipe in recipes:
        stop = done + packets_in(recipe)
        parts.append(Mixes(*recipe, payloads[done:stop]))
        done = stop
    return parts
