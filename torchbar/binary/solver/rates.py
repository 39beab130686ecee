"""The null model, with no edges: each node's rate, and the variance of each score."""

import numpy as np
from scipy import sparse, special

from ...checks import InputError, listing
from .stream import Stream
from .transitions import Transitions

MOST_CONTINUITY = 0.3  # standard errors; Bernstein's allowance covers smaller counts


class Rates:
    """Found in one pass. A variance is that of the true events, and noise that of their estimate.

    Attributes:
        rate: The estimated true event rate of each node.
        p: For each node, the constant p that would make its records as noisy as they are.
        inflation: The factor by which thinning raises each node's variance.
        constant: The nodes that never or always fire. They take no part in the fit.
        usable: The features that vary, and were watched together with each target.
        overlap: How often the two were watched together, over what chance gives.
    """

    def __init__(self, stream: Stream, cell_starts: np.ndarray) -> None:
        self.design, self.num_steps, self.num_runs = stream.design, stream.num_steps, 0
        self.family = stream.observations.family
        n, M, F = self.num_steps, self.design.num_nodes, self.design.num_features
        targets, sums = np.zeros((4, M)), np.zeros((3, F))
        self.together = np.full((M, F) if len(stream.events.gaps) else (1, 1), float(n))
        for data in stream.over(cell_starts):
            self.num_runs += int(np.count_nonzero(data.size))
            targets[:3] += data.powers(data.targets)
            _, plain, squared = data.powers(data.feature_values)
            _, inputs, squared_inputs = data.powers(data.inputs)
            sums += [plain, squared, squared - data.tied((squared_inputs - inputs)[None], 2)[0]]
            if data.has_gaps:
                targets[3] += data.size @ data.away
                self.together -= _apart(data)
        recorded, occupied, squares, away = targets
        self.watched = n - away
        self.given_p = stream.observations.recording.mean(len(stream.events))
        self._check_p(stream.events.nodes, recorded, occupied)

        self.never, steps = recorded == 0, np.maximum(self.watched, 1)
        p = self.p = np.where(occupied > 0, occupied / np.maximum(squares, 1e-9), self.given_p)
        p.clip(1e-3 * self.given_p, 1, out=p)
        self.feature_p = np.resize(p, F)
        self.always = occupied / steps >= np.maximum(1 - 3 * np.sqrt((1 - p) / (steps * p)), 0.9)
        self.constant = self.never | self.always
        self.rate = np.clip(occupied / steps, 0.5 / (steps + 1), 1 - 0.5 / (steps + 1))
        self.rate[self.always] = (1 - 0.5 / (steps + 1))[self.always]
        self.target_variance = self.family.variance(self.rate) * steps / n
        self.target_noise = self.family.variance(self.rate, p) * steps / n
        self.inflation = self.target_noise / self.target_variance
        chance = np.outer(steps, np.resize(steps, F)) / n if away.any() else n
        self.overlap = np.broadcast_to(np.maximum(self.together, 1) / chance, (M, F))

        self.feature_mean, squares, true_squares = sums / n
        self.feature_noise = np.maximum(squares - self.feature_mean**2, 1e-3 / n)
        jump = squares / np.maximum(abs(self.feature_mean), squares * self.feature_p + 1e-100)
        self.feature_jump = jump
        self.feature_skew = jump * np.sign(self.feature_mean) - 2 * self.feature_mean
        variance = true_squares - self.feature_mean**2
        self.feature_variance = np.maximum(variance, 1e-3 * self.feature_noise)
        self.usable = ~np.resize(self.constant, F) & (variance > 0) & (self.together > 1 - 1e-6)

    def _check_p(self, nodes: list[str], recorded: np.ndarray, occupied: np.ndarray) -> None:
        """Refuse a p at which the estimate of the `occupied` cells exceeds the watched ones."""
        n, p = self.watched, self.given_p
        allowed = np.minimum(recorded / np.maximum(occupied, 1), 1)
        chance = special.bdtrc(recorded - 1, n.astype(int), allowed)  # if every step had an event
        if len(over := np.flatnonzero((chance < 1e-4 / len(p)) & (occupied > 1.01 * n))):
            worst = over[np.argmax(occupied[over] / n[over])]
            others = f" The same goes for {listing(nodes[j] for j in over if j != worst)}."
            raise InputError(
                f"Node {nodes[worst]!r} is recorded in {recorded[worst] / n[worst]:.1%} of steps, "
                f"but p={p[worst]:.3g} allows {allowed[worst]:.1%} at "
                f"most.{others if len(over) > 1 else ''} Raise p or, if the raster is saturated, "
                "use a smaller bin_width."
            )

    def score_noise(
        self, targets: np.ndarray, scores: np.ndarray, measured: np.ndarray, modelled: np.ndarray
    ) -> np.ndarray:
        """The variance to judge a score by, so that its z is nearly normal even for small counts.

        The variance of a count grows with the count. The measured one is that of the count seen and
        the modelled one that of the count expected; Bernstein's bound takes a third of the way.
        """
        growth = -scores * self.target_skew(targets) * self.feature_skew
        floor = np.maximum(modelled + growth / 3, modelled / 2)
        return np.maximum(measured - 2 / 3 * growth, floor)

    def continuity(self) -> np.ndarray:
        """The continuity correction of each pair: half a coincidence, in standard errors."""
        spread = np.sqrt(self.num_steps * self.null_noise(np.arange(len(self.rate))))
        return np.minimum(self.feature_jump / self.p[:, None] / spread / 2, MOST_CONTINUITY)

    def target_skew(self, targets: np.ndarray) -> np.ndarray:
        return (1 / self.p - 2 * self.rate)[targets, None]

    def null_noise(self, targets: np.ndarray) -> np.ndarray:
        return self.target_noise[targets, None] * self.feature_noise * self.overlap[targets]


def _apart(data: Transitions) -> np.ndarray:
    """`(M, features)`: the steps at which the target or the feature was not watched."""
    design = data.design
    lost = data.stand_ins @ sparse.diags_array(1 / np.resize(design.mean, design.num_inputs))
    if design.tie is not None:
        lost = lost @ abs(design.tie)
    away = data.away.T * data.size
    return away.sum(1)[:, None] + data.size @ lost - (away @ lost).toarray()
