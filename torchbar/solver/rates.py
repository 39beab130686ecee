"""What the data looks like with no edges: each node's rate, and the noise of each score."""

import numpy as np

from .stream import Stream
from .validation import check_rates


class Rates:
    """Found in one pass. A variance is that of the true events, and noise that of their estimate.

    Attributes:
        rate: The estimated true event rate of each node.
        constant: The nodes that never or always fire. They take no part in the fit.
        usable: The features that vary.
    """

    def __init__(self, stream: Stream) -> None:
        self.design, self.num_steps = stream.design, stream.num_steps
        n, p = self.num_steps, self.design.p
        recorded, sums = np.zeros(len(p)), np.zeros((3, self.design.num_features))
        for transitions in stream:
            recorded += transitions.recorded
            sums += transitions.feature_sums()
        check_rates(stream.events.nodes, recorded, n, p)

        noise = np.sqrt((1 - p) / (n * p))
        self.never = recorded == 0
        self.always = recorded / (n * p) >= np.maximum(1 - 3 * noise, 0.9)
        self.constant = self.never | self.always
        self.rate = np.clip(recorded / (n * p), 0.5 / (n + 1), 1 - 0.5 / (n + 1))
        self.rate[self.always] = 1 - 0.5 / (n + 1)
        self.target_variance = self.rate * (1 - self.rate)
        self.target_noise = self.rate * (1 / p - self.rate)

        self.feature_mean, squares, true_squares = sums / n
        self.feature_noise = np.maximum(squares - self.feature_mean**2, 1e-3 / n)
        jump = squares / np.maximum(
            abs(self.feature_mean), squares * self.design.feature_p + 1e-300
        )
        self.feature_jump = jump
        self.feature_skew = jump * np.sign(self.feature_mean) - 2 * self.feature_mean
        variance = true_squares - self.feature_mean**2
        self.feature_variance = np.maximum(variance, 1e-3 * self.feature_noise)
        self.usable = ~np.resize(self.constant, len(variance)) & (variance > 0)

    def score_noise(
        self, targets: np.ndarray, scores: np.ndarray, measured: np.ndarray, modelled: np.ndarray
    ) -> np.ndarray:
        """The variance to judge a score by, so that its z is nearly normal even for small counts.

        The variance of a count grows with the count. The measured one is that of the count seen and
        the modelled one that of the count expected; Bernstein's bound takes a third of the way.
        """
        growth = -scores * self.target_skew(targets) * self.feature_skew
        return np.maximum(
            measured - 2 / 3 * growth, np.maximum(modelled + growth / 3, modelled / 2)
        )

    def continuity(self) -> np.ndarray:
        """Half a coincidence, in standard errors of each pair: counts come in whole steps."""
        spread = np.sqrt(self.num_steps * self.null_noise(np.arange(len(self.rate))))
        return np.minimum(self.feature_jump / self.design.p[:, None] / spread / 2, 0.3)

    def target_skew(self, targets: np.ndarray) -> np.ndarray:
        return (1 / self.design.p - 2 * self.rate)[targets, None]

    def null_noise(self, targets: np.ndarray) -> np.ndarray:
        return self.target_noise[targets, None] * self.feature_noise
