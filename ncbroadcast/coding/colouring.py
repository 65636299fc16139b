"""Exact colouring of the conflict graph: DSATUR with branch and bound, on bit masks."""

from collections.abc import Sequence

from ncbroadcast.coding.bits import indices, union
from ncbroadcast.coding.sfm import SFM


class _OutOfWork(Exception):
    pass


def fewest_sets(sfm: SFM, known: Sequence[int], work_limit: int) -> tuple[list[int], bool]:
    """Disjoint coding sets, no more than the `known` ones, and whether they are proven the fewest."""
    search = _Search(sfm, known, work_limit)
    try:
        search.run()
    except _OutOfWork:
        return search.best, False
    return search.best, True


class _Search:
    """One search for fewer coding sets. `best` is valid even if it runs out of work."""

    def __init__(self, sfm: SFM, known: Sequence[int], work_limit: int) -> None:
        self.best = list(known)
        self._sfm = sfm
        self._work_left = work_limit
        self._conflicts = {
            k: union(sfm.wants[n] for n in indices(sfm.targets[k])) & ~(1 << k) for k in indices(sfm.wanted)
        }
        self._floor = sfm.wmax

    def run(self) -> None:
        # The packets of a clique all need sets of their own: that is both a bound and a start.
        clique = self._largest_clique(0, self._sfm.wanted, max(self._sfm.wants, key=int.bit_count))
        self._floor = clique.bit_count()
        sets = [1 << k for k in indices(clique)]
        self._place(self._sfm.wanted & ~clique, sets, [self._conflicts[k] for k in indices(clique)])

    def _spend(self, work: int) -> None:
        self._work_left -= work
        if self._work_left < 0:
            raise _OutOfWork

    def _largest_clique(self, clique: int, candidates: int, best: int) -> int:
        """Grows `clique` from `candidates`. A greedy colouring of them bounds what they can add."""
        if not candidates:
            return max(best, clique, key=int.bit_count)
        self._spend(candidates.bit_count())
        for k, colour in reversed(self._greedy_colours(candidates)):
            if clique.bit_count() + colour <= best.bit_count() or best.bit_count() == len(self.best):
                break
            best = self._largest_clique(clique | 1 << k, candidates & self._conflicts[k], best)
            candidates ^= 1 << k
        return best

    def _greedy_colours(self, packets: int) -> list[tuple[int, int]]:
        coloured = []
        colour = 0
        while packets:
            colour += 1
            fitting = packets
            while fitting:
                k = fitting.bit_length() - 1
                packets ^= 1 << k
                fitting &= packets & ~self._conflicts[k]
                coloured.append((k, colour))
        return coloured

    def _place(self, left: int, sets: list[int], barred: list[int]) -> None:
        """Tries the packets `left` in `sets` and in new ones. `barred[i]` conflict with `sets[i]`."""
        if len(sets) >= len(self.best):
            return
        if not left:
            self.best = sets.copy()
            return
        self._spend(left.bit_count() + len(sets))
        k = self._most_constrained(left, barred)
        packet, conflicts = 1 << k, self._conflicts[k]
        for i, before in enumerate(barred):
            if not before & packet:
                sets[i] ^= packet
                barred[i] |= conflicts
                self._place(left ^ packet, sets, barred)
                sets[i] ^= packet
                barred[i] = before
                if len(self.best) <= max(self._floor, len(sets)):
                    return
        self._place(left ^ packet, [*sets, packet], [*barred, conflicts])

    def _most_constrained(self, left: int, barred: Sequence[int]) -> int:
        """The packet that fits the fewest sets, and among those conflicts with the most others."""
        digits: list[int] = []  # every packet's count of sets that bar it, a binary digit at a time
        for carry in barred:
            for place, digit in enumerate(digits):
                digits[place], carry = digit ^ carry, digit & carry
            if carry:
                digits.append(carry)
        tied = left
        for digit in reversed(digits):
            tied = tied & digit or tied
        return max(indices(tied), key=lambda k: (self._conflicts[k] & left).bit_count())
