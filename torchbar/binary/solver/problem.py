"""The parts of a fit that stay the same from pass to pass."""

from copy import copy

import numpy as np

from ...checks import listing
from ...data.windows import Observations
from ...options import Options
from .rates import Rates
from .stream import Stream
from .transitions import WHOLE
from .tuning import Tuning


class Problem:
    """Observations and options, checked against each other.

    Attributes:
        allowed: The features that each row may use.
        windows: Each pair's own lags, once a scan has chosen them: see `WindowDesign`.
        originals: For each node that was left out as a copy, the node that it copies; else -1.
    """

    def __init__(
        self,
        seen: Observations,
        options: Options,
        streaming: bool = False,
        cell_starts: np.ndarray = WHOLE,
        windows: np.ndarray | None = None,
    ) -> None:
        """`cell_starts` are those of a background that is known already. They only save time."""
        self.options, self.nodes, self.windows = options, seen.events.nodes, windows
        self.observations, self.events, self.family = seen, seen.events, seen.family
        self.stream = Stream(seen, options, streaming, windows)
        self.num_steps = self.stream.num_steps
        self.design, self.rates = self.stream.design, Rates(self.stream, cell_starts)
        self.allowed = self.design.permitted(options, self.nodes) & self.rates.usable
        self.allowed[self.rates.constant] = False
        self.tuning = Tuning(options, self.rates, self.allowed)
        self.originals = np.full(len(self.nodes), -1)

    def without(self, originals: np.ndarray) -> "Problem":
        """The same problem without the nodes that are copies: see the attribute `originals`."""
        if np.array_equal(originals, self.originals):
            return self
        new, copies = copy(self), originals >= 0
        new.originals, new.rates = originals, copy(self.rates)
        new.rates.constant = self.rates.constant | copies
        new.allowed = self.allowed & ~copies[:, None] & ~np.resize(copies, self.allowed.shape[1])
        new.tuning = Tuning(self.options, new.rates, new.allowed)
        return new

    def with_windows(self, windows: np.ndarray, cell_starts: np.ndarray = WHOLE) -> "Problem":
        streaming = self.stream.streaming
        problem = Problem(self.observations, self.options, streaming, cell_starts, windows)
        return problem.without(self.originals)

    def first_nu(self) -> np.ndarray:
        nu = self.family.link(self.rates.rate)
        if self.options.nu is not None:
            return np.full_like(nu, self.options.nu)
        # A polynomial has to start where it still looks like softplus.
        return nu if self.design.q == "exact" else np.where(self.rates.constant, nu, nu.clip(-1, 1))

    def names(self, which: np.ndarray) -> list[str]:
        return [self.nodes[j] for j in np.arange(len(self.nodes))[which]]

    def explain_overflow(self, targets: np.ndarray) -> str:
        return (
            f"The loss of {listing(self.names(targets))} is not finite, with q={self.design.q!r} "
            f"and p down to {self.rates.given_p.min():g}. "
            "Try q='exact', a larger p or a smaller radius."
        )
