"""One row's unbiased loss, from counts of the patterns that its inputs take.

A sparse row sees few distinct patterns however long the data is, so this is how a fit evaluates
`UnbiasedMissingLoss`. The tests hold the two equal.
"""

import numpy as np

from ...loss.kernel import Estimate, Kernel, Patterns
from ...support.compiled import compiled, subroutine, unsigned
from .columns import Listing
from .design import with_base
from .transitions import Transitions

NOTHING = np.zeros(0, np.int64)


class PatternTable:
    """The distinct combinations of context, chosen inputs and target in some transitions.

    Attributes:
        counts: How many steps have each pattern. Those that are left out have pattern 0, with 0.
        observed: The unbiased estimate of each pattern's target.
        crowded: How many steps have too many events for a sum over subsets.
    """

    def __init__(
        self,
        data: Transitions,
        target: int,
        features: np.ndarray,
        offsets: np.ndarray,
        needed: np.ndarray = NOTHING,
    ) -> None:
        """A step is left out if the target, or one of the `needed` inputs, was not watched."""
        design, entries = data.design, data.entries
        M, D = design.num_nodes, design.num_inputs
        inputs, tie = design.inputs_of(features)
        columns, blocking = np.concatenate([[target], M + inputs]), NOTHING
        if data.has_gaps:
            columns = np.r_[columns, M + D + inputs]
            blocking = np.r_[M + D + needed, M + 2 * D + target]
            tie = np.tile(np.eye(len(inputs)) if tie is None else tie, (2, 1))
        self.tie = with_base(tie, design.num_base)

        matrix = unsigned(entries.indptr), unsigned(entries.indices), unsigned(entries.data)
        contexts = data.base_groups, unsigned(offsets), data.context
        places, listed, codes = _encode(matrix, columns, blocking, *contexts)
        numbers, firsts = _number(codes)
        listed = data.every_run if len(listed) == len(data.size) else listed
        self.listing = Listing(listed, numbers[len(offsets) :], numbers[: len(offsets)])
        self.counts, context = _count(
            self.listing, firsts, data.size, data.context, data.context_size
        )
        matrix = *matrix[:2], entries.data
        self.observed, starts, slots, values = _describe(matrix, columns, places, numbers, firsts)
        base = offsets.take(context), data.base.take(context, axis=0)
        patterns = Patterns(self.counts, self.observed, *base, starts, slots, values, len(inputs))
        self.kernel = Kernel(patterns, design.q)
        self.nbytes = numbers.nbytes + sum(each.nbytes for each in patterns[:-1])
        self.nbytes += listed.nbytes * (listed is not data.every_run)
        self.crowded = self.counts @ self.kernel.crowded if self.kernel.any_crowded else 0.0

    def estimate(self, theta: np.ndarray, detail: bool = False) -> Estimate:
        """The summed loss and its derivatives. `detail` adds the terms of each pattern."""
        if self.tie is None:
            return self.kernel.estimate(np.ascontiguousarray(theta), detail)
        return self.kernel.estimate(self.tie @ theta, detail).tied(self.tie)


@subroutine
def _mix(key: np.uint64) -> np.uint64:
    """A 64-bit hash. A pattern's code is a sum of these, and collisions are negligibly rare."""
    key = (key ^ key >> np.uint64(31)) * np.uint64(0xBF58476D1CE4E5B9)
    key = (key ^ key >> np.uint64(29)) * np.uint64(0x94D049BB133111EB)
    return key ^ key >> np.uint64(32)


@compiled
def _encode(
    matrix: tuple,
    columns: np.ndarray,
    blocking: np.ndarray,
    groups: np.ndarray,
    offsets: np.ndarray,
    context: np.ndarray,
) -> tuple:
    """A code for each place: the contexts, then the runs with an entry. Blocked ones get 0."""
    (starts, runs, bits), quiet, total = matrix, len(groups), 0
    codes, listed = np.empty(quiet + len(context), np.uint64), np.empty(len(context), np.uint32)
    places, used = np.zeros(len(context), np.uint32), quiet
    for place in range(quiet):
        codes[place] = _mix(_mix(np.uint64(groups[place] + 1)) + offsets[place])
    for column in columns:
        total += int(starts[column + 1] - starts[column])
    if 2 * total > len(context):  # it is quicker to list them all, and they stay in order
        for run in range(len(context)):
            places[run], listed[run], codes[quiet + run] = quiet + run, run, codes[context[run]]
        used += len(context)
    for slot in range(len(columns) + len(blocking)):
        column = columns[slot] if slot < len(columns) else blocking[slot - len(columns)]
        key, kept = _mix(np.uint64(slot + 1)), np.uint64(slot < len(columns))
        for entry in range(starts[column], starts[column + 1]):
            run = runs[entry]
            if not places[run]:
                places[run], listed[used - quiet], codes[used] = used, run, codes[context[run]]
                used += 1
            codes[places[run]] = (codes[places[run]] + _mix(key + bits[entry])) * kept
    return places, listed[: used - quiet].copy(), codes[:used]


@compiled
def _number(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The pattern of each place, by a hash table, and the first place of each pattern."""
    numbers, firsts = np.zeros(len(codes), np.uint32), np.empty(len(codes) + 1, np.uint32)
    slots, mask, count, firsts[0] = np.zeros(1024, np.uint32), np.uint64(1023), 1, 0
    place = 0
    while place < len(codes):
        while place < len(codes) and 4 * count < len(slots):
            code = codes[place]
            slot = code & mask
            while slots[slot] and codes[firsts[slots[slot]]] != code:
                slot = slot + np.uint64(1) & mask
            if code and not slots[slot]:
                slots[slot], firsts[count] = count, place
                count += 1
            numbers[place] = slots[slot]
            place += 1
        if place < len(codes):
            slots, mask = np.zeros(8 * len(slots), np.uint32), np.uint64(8 * len(slots) - 1)
            for number in range(1, count):
                slot = codes[firsts[number]] & mask
                while slots[slot]:
                    slot = slot + np.uint64(1) & mask
                slots[slot] = number
    return numbers, firsts[:count].copy()


@compiled
def _count(
    listing: Listing, firsts: np.ndarray, size: np.ndarray, context: np.ndarray, whole: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The steps of each pattern, and a context that it is found in."""
    (runs, own, quiet), counts, found_in = listing, np.zeros(len(firsts)), firsts.copy()
    for place in range(len(quiet)):
        counts[quiet[place]] += whole[place]
    last, taken = quiet[0], 0.0
    for i in range(len(runs)):
        if quiet[context[runs[i]]] != last:
            counts[last] -= taken
            last, taken = quiet[context[runs[i]]], 0.0
        counts[own[i]] += size[runs[i]]
        taken += size[runs[i]]
    counts[last] -= taken
    for number in range(len(firsts)):
        if firsts[number] >= len(quiet):
            found_in[number] = context[runs[np.int64(firsts[number]) - len(quiet)]]
    counts[0] = 0
    return counts, found_in


@compiled
def _describe(
    matrix: tuple, columns: np.ndarray, places: np.ndarray, numbers: np.ndarray, firsts: np.ndarray
) -> tuple:
    """Each pattern's target, which is in the first column, and its entries in the others."""
    (starts, runs, values), total = matrix, 0
    for column in columns:
        total += int(starts[column + 1] - starts[column])
    found, count = np.empty((total, 3), np.int32), 0
    observed, ends = np.zeros(len(firsts)), np.zeros(len(firsts) + 2, np.int64)
    for slot in range(len(columns)):
        for entry in range(starts[columns[slot]], starts[columns[slot] + 1]):
            place = places[runs[entry]]
            number = numbers[place]
            if firsts[number] == place and slot:
                found[count, 0], found[count, 1], found[count, 2] = number, slot - 1, entry
                ends[number + 2] += 1
                count += 1
            elif firsts[number] == place:
                observed[number] = values[entry]
    for number in range(1, len(ends)):
        ends[number] += ends[number - 1]
    slots, amounts = np.empty(count, np.int32), np.empty(count)
    for i in range(count):
        at = ends[found[i, 0] + 1]
        slots[at], amounts[at], ends[found[i, 0] + 1] = found[i, 1], values[found[i, 2]], at + 1
    return observed, ends[:-1], slots, amounts
