"""The coded packets that a round of repair has yet to send."""

from collections import deque

from ncbroadcast.coding import Mix
from ncbroadcast.coding.codec import SEEDS

Recipe = tuple[int, int | None]  # a packet's members, and the seed of their coefficients or None for XOR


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
        while self._mixes and len(recipes) < budget:
            mix = self._mixes.popleft()
            count = min(mix.count, budget - len(recipes))
            if count < mix.count:
                self._mixes.appendleft(Mix(mix.members, mix.count - count))
            recipes += [(mix.members, None if mix.xor else (self._seed + n) % SEEDS) for n in range(count)]
            self._seed += count
        self.packets -= len(recipes)
        return recipes
