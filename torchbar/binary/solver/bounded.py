"""One row's likelihood of the recorded events, for where the unbiased loss is too noisy.

Each unrecorded input is a Bernoulli variable, with the probability of a missed event given the
record so far. Those come from a pilot: the network at the end of the previous round.
"""

from dataclasses import dataclass
from functools import partial
from threading import RLock

import numpy as np

from ...loss.kernel import Estimate
from ...loss.recorded import chances_of, recorded_loss
from ...support.threads import in_threads
from .columns import Listing
from .design import with_base
from .transitions import Transitions

GENERATIONS = 2  # of missed events caused by missed events; with none, intervals are too narrow


@dataclass(frozen=True)
class Pilot:
    base: np.ndarray  # (M, C)
    weights: np.ndarray  # (M, inputs)
    usual_size: float  # of its weights: the standard deviation of a bounded row's prior
    threshold: float  # in standard errors, for a feature to join such a row


class Expected:
    """The expected number of true events in each input of a window, found when first asked for."""

    def __init__(self, data: Transitions, pilot: Pilot, offsets: np.ndarray) -> None:
        """`offsets` is `(contexts, M)`."""
        self.data, self.pilot, self.offsets = data, pilot, offsets
        shape = data.design.num_inputs, len(data.size)
        self.counts = [np.empty(shape, np.float32) for _ in range(GENERATIONS + 2)]
        self.known = np.zeros((GENERATIONS + 2, data.design.num_nodes), bool)
        self.lock = RLock()
        self.listing = Listing(data.every_run, data.every_run, np.zeros(len(data.cell), np.uint32))
        self.period = data.window.observations.recording.period_of(data.bounds[:-1])

    def make_room(self) -> None:
        """Earlier generations only serve to find the last, so free them if they are large."""
        if self.known.mean() * len(self.counts) * self.counts[0].nbytes > self.data.room:
            self.counts[:-1], self.known[:-1] = map(np.empty_like, self.counts[:-1]), False

    def chance_of_record(self, node: int) -> np.ndarray:
        """For each run, the probability that a cell with an event is recorded."""
        data = self.data
        p = data.window.observations.recording.p[:, node]
        p = 1 - (1 - p) ** data.design.multiplicity[node]
        chance = p.take(self.period) if len(p) > 1 else np.full(len(self.period), p[0])
        if data.has_gaps:
            chance[data.column(data.entries.shape[1] - data.design.num_nodes + node)[0]] = 0
        return chance

    def logits(self, node: int, base: np.ndarray) -> np.ndarray:
        return (self.data.base @ base + self.offsets[:, node]).take(self.data.context)

    def find(self, inputs: np.ndarray, depth: int = GENERATIONS + 1) -> np.ndarray:
        """`(inputs, runs)`, with at least these rows filled, from so many generations of misses."""
        with self.lock:  # other rows want the same nodes, so their threads wait
            nodes = np.unique(inputs % self.data.design.num_nodes)
            if len(nodes := nodes[~self.known[depth, nodes]]):
                if depth:
                    self.find(np.flatnonzero(self.pilot.weights[nodes].any(0)), depth - 1)
                in_threads(partial(self._fill, depth), nodes.tolist(), 4 * len(self.data.size))
                self.known[depth, nodes] = True
        return self.counts[depth]

    def _fill(self, depth: int, node: int) -> None:
        data, weights = self.data, self.pilot.weights[node]
        p, true = self.chance_of_record(node), np.zeros(len(data.size))
        if depth and (p < 1).any():
            parents, logits = np.flatnonzero(weights), self.logits(node, self.pilot.base[node])
            s = chances_of(logits, self.counts[depth - 1], parents, weights[parents])
            true = s * (1 - p) / (1 - p * s)
        true[data.column(node)[0]] = 1
        for block, (near, far) in enumerate(data.design.spans[:, node].tolist()):
            if near < far:
                index = block * data.design.num_nodes + node
                self.counts[depth][index] = data.back(near, far) @ true


class BoundedTable:
    """It serves as a `PatternTable` in which each run is a pattern."""

    crowded = 0.0

    def __init__(self, expected: Expected, target: int, features: np.ndarray, scale: float) -> None:
        """`scale` brings the loss to the curvature that the unbiased one has."""
        data = self.data = expected.data
        self.expected, self.target, self.scale = expected, target, scale
        self.inputs, tie = data.design.inputs_of(features)
        self.tie = with_base(tie, data.design.num_base)
        self.p = expected.chance_of_record(target)
        self.counts, self.observed = data.size * (self.p > 0), np.zeros(len(self.p))
        runs, values = data.column(target)
        self.observed[runs], self.recorded = values, np.zeros(len(self.p), bool)
        self.recorded[runs] = True
        self.listing = expected.listing

    def estimate(self, theta: np.ndarray, detail: bool = False) -> Estimate:
        data, C = self.data, self.data.design.num_base
        a = (theta if self.tie is None else self.tie @ theta)[C:].copy()
        logits, inputs = self.expected.logits(self.target, theta[:C]), self.inputs
        model = logits, self.expected.find(inputs), inputs, a, data.base, data.context
        record = self.recorded, self.p, self.counts
        found = Estimate(*recorded_loss(*model, *record, self.scale, detail))
        return found if self.tie is None else found.tied(self.tie)
